"""The model alone: `Bandit` and `Fleet`, their objectives, checks and examples."""
