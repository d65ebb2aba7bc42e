"""Solve a model's LP, and compute its indices: on the host with a proof, or on the device."""
