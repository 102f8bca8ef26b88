"""A customer register: a table with one row for each connection."""
