"""The DSO's side: it plans on offers and power flows, and never sees a device.

Start at `negotiation`.
"""
