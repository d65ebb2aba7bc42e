"""The models, `Bandit` and `Fleet`, with their objectives, checks and examples."""
