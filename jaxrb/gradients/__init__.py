"""Gradients of experiments, and training."""
