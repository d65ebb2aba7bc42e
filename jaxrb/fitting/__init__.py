"""Estimate a model from a history, and say how sure the estimate is."""
