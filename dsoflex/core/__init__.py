"""Building blocks that know nothing of grids or homes."""
