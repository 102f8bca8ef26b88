"""Operating envelopes: limits at each home's meter, within which the feeder keeps its own.

Start at `allocation`.
"""
