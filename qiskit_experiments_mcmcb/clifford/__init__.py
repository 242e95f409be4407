"""The algebra of Paulis and Cliffords, which knows nothing of noise or of experiments."""
