"""The forward model: from a discharge to the light that each pixel expects."""
