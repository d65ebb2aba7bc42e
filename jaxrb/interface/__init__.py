"""The doors to the engine: they check input, take policies by name, and warn."""
