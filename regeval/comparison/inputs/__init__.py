"""Matching what the user gave: by name, onto grids, and with masks, labels and landmarks."""
