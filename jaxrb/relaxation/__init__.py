"""The certified mathematics on the host: the LP, its prices, indices and the structure of chains."""
