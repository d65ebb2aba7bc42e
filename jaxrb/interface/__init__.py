"""The public ways into the engine, which check their input, take policies by name, and warn."""
