"""Inference with no assumed shape for the current, and the pulses and rings that it reveals."""
