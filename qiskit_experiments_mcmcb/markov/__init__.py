"""Hidden Markov chains of transmons: one engine, its models, and the tests of their fit."""
