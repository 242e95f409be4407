"""Finished fits: immutable values, from which every result, figure and export is read."""
