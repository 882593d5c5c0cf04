"""Priors, parameter transforms and the result type."""
