"""Batched AC power flow, balanced or three-phase. Start at `feeder.Feeder`."""
