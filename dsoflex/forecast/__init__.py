"""Probabilistic forecasts of load and PV, and scenarios drawn from them."""
