"""Analyses that build on the simulation and on single studies. None imports another's `api`."""
