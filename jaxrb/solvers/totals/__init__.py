"""Solve the LP of a horizon or a discount, on the host."""
