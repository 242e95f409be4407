"""Predicting and mitigating the noise of a user's circuit, with a gauge-consistent model."""
