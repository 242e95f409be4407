"""Estimators, which fit a run's records and forecast the Fisher information of planned ones."""
