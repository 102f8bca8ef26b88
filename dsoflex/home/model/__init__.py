"""A home over one horizon: simulation, checking and repair of its schedules."""
