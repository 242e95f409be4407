"""Figures of designs and results."""
