"""Movers, the step, tiles over cores and devices, and statistics. Names no policy."""
