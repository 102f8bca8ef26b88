"""The distribution network: its description, its files and its AC power flow.

Power is in kW and kvar, and positive when consumed (load convention). A name that ends in `_pu`
holds a per-unit value.
"""
