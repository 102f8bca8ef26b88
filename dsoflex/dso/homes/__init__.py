"""One home as the DSO knows it, from its messages alone."""
