"""Day-ahead studies of household flexibility on low-voltage feeders."""
