"""Sending circuits to a backend or a Sampler, and getting back all that was paid for."""
