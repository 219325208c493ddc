"""Quality control: flags, outliers and warnings."""
