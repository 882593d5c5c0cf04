"""The deterministic integral and the Monte Carlo beams."""
