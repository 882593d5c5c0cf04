"""Model recordings, one at a time or as a database."""
