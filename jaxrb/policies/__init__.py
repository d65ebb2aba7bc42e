"""The protocol that a policy follows, and one file for each built-in policy."""
