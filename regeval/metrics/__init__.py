"""Measures that need ground truth, and those of a displacement field alone."""
