"""The model alone: the `Bandit`, its checks and its examples."""
