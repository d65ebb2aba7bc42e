"""Instances: the `Bandit`, its examples and its files."""
