"""Likelihoods and the samplers that use them, and ABC."""
