"""The main job: one pass over the subjects, statistics, a verdict and a page."""
