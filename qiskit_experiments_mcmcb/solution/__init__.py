"""From evidence to a fitted run: the linear system under an assumption, and its ranges."""
