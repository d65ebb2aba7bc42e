"""Policies that learn the arms' model, or their indices, while they act."""
