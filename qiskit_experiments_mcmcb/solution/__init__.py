"""Solving the linear system: gauge fixing by an assumption, and the ranges that need none."""
