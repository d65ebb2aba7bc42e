"""The policy protocol, then one file for each policy."""
