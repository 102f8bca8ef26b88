"""The multi-period optimal power flow (OPF), by successive linear programming."""
