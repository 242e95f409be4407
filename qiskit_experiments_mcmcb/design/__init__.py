"""What to measure: Pauli algebra, settings and noise models. No circuits and no data."""
