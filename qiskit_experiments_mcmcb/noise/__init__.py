"""The names of physical noise, which the simulator, chains, planner and exports share."""
