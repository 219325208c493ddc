"""Running the notebooks in batch, with papermill."""
