"""Elves from Maxwell's equations in a heated D region. It shares no code with the ray model."""
