"""The tuned loops behind the measures, compiled by numba and working on plain arrays."""
