"""The named examples, and the generators of random models."""
