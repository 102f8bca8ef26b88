"""The network: reading it, solving it in batches, and checking it with pandapower."""
