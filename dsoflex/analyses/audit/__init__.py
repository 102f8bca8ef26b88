"""The audit of a study against the meter readings of its day. Start at `api`."""
