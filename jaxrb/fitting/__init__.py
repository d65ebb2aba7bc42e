"""A model from a history, and how sure it is."""
