"""Choose the depths, twirls and shots of a run from a backend's calibration and a goal."""
