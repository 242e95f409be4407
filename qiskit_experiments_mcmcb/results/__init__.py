"""From a solution to the results that are reported, each with its quality."""
