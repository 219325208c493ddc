"""Misfit: the detail that a registration leaves unexplained, and the distortion that it takes."""
