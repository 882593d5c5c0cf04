"""Simulators that judge the fast model: Monte Carlo beams, and a full-wave solver."""
