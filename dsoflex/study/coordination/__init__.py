"""The homes and the DSO agree on a plan."""
