"""Readers and writers of users' files, and jaxrb's own stored formats."""
