"""The stack, its grid, labels, names, and the group of subjects."""
