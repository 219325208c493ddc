"""Measures of registration quality."""
