"""The rollout, its tiling over cores and devices, and its statistics. Names no policy."""
