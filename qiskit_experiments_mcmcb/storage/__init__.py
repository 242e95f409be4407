"""A results database and its report."""
