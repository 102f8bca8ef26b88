"""From an OpenDSS master file to the raw tables of a pandapower net. Start at `conversion`.

The engine never sees the user's files, only commands that `script` has written anew.
"""
