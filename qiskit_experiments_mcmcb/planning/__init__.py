"""How long to measure what: depths and twirls from a backend's calibration and a goal."""
