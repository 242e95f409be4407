"""Learned noise in the forms that other tools take: channels, layers, targets and device models."""
