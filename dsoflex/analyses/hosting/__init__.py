"""Hosting capacity of a feeder, without and with the homes' flexibility. Start at `api`."""
