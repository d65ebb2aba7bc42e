"""Solve the LP of the long-run average, on the host."""
