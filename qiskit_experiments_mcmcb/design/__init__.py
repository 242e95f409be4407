"""What to measure: protocols, settings and noise models. No circuits and no data."""
