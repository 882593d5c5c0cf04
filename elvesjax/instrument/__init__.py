"""Cameras, their blur and their counting."""
