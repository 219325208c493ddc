"""The stack, its grid, labels and names, and the one type for a group of subjects."""
