"""Registration by minimum description length."""
