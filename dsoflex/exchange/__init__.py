"""Everything that crosses the fence between homes and the DSO."""
