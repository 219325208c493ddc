"""Settling an open verdict by points that the user finds again in the other image."""
