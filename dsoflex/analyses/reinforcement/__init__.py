"""The cheapest cables and transformers that carry given power. Start at `planning`."""
