"""The public functions. Each names its arguments, checks them, and calls the layer that works."""
