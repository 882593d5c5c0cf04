"""Readers, cleaning and triggering."""
