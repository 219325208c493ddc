"""Measures that need no ground truth: misfit, misregistration, coverage and the estimated error."""
