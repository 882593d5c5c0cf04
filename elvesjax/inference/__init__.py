"""The methods of `reconstruct`, each from an event to a result."""
