"""Hierarchical inference: what many elves say of their population."""
