"""Submitting circuits to a backend or a Sampler, and collecting the results of the jobs."""
