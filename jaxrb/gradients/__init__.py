"""Derivatives of the LP, of indices and of runs, and the training of the learned policy."""
