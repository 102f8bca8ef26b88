"""The third stage of reading: what each column measures, for which home and in which unit."""
