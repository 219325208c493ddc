"""Generative models of a group of images."""
