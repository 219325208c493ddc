"""Resampling, and the displacement fields that drive it."""
