"""From a file, a name or a pandapower net to a validated `Grid`. Start at `reading.read_grid`."""
