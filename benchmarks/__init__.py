"""Measurements of regeval's speed and accuracy. `python -m benchmarks` lists them."""
