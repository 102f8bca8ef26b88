"""How a home describes its feasible set to the DSO without naming its devices."""
