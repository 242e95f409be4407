"""Least squares in the logarithms of fidelities, with errors from the twirls."""
