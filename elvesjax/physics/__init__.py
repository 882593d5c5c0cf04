"""Geometry, the dipole and its current."""
