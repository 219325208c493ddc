"""Scoring registrations of moving images to fixed ones."""
