"""Dataset in, figure or table out."""
