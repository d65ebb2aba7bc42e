"""Solve the LP of the coming steps again and again, on the host, for lp-update."""
