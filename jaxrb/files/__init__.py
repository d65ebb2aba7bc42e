"""Readers, writers and stored formats."""
