"""One experiment a file: data in, xarray Dataset out."""

# The papers' methods start from the affine of best correlation, with no test of its evidence.
PAPERS_ALIGN = "always"
