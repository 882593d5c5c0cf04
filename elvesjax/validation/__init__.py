"""Calibration, accuracy and wrong-model studies."""
