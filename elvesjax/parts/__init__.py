"""The parts of a `Model`: waveform, glow, optics, sky, read-out and discrepancy."""
