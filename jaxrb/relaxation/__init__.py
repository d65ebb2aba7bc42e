"""Host mathematics of one arm: the LP, prices, indices and chain structure."""
