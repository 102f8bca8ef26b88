"""The operator side. It knows offers, responses and its own forecasts, never devices."""
