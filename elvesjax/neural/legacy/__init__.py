"""What only the flight checkpoints and banks of format 2 need. Its numbers must never change.

Those were made by an earlier simulator, under an earlier prior, and the shipped flight networks are
among them.
"""
