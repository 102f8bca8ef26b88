"""What a case says about the network, independent of any file format or solver.

It does not load pandapower, which is slow to import.
"""
