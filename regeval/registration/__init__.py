"""Registering a group: affine first, then a deformable method in the aligned frame."""
