"""Feasibility checks and optimal scheduling of one home."""
