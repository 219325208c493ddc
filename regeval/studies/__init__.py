"""One experiment a file: data in, xarray Dataset out."""
