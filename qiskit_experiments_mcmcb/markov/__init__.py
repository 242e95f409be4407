"""Hidden Markov models of repeated MCMs: their likelihood, their fits, and tests of the fits."""
