"""Functions that make a model from another, and store what they added."""
