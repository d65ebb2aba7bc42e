"""Apply a policy to real arms, one decision at a time."""
