"""Files to xarray and back."""
