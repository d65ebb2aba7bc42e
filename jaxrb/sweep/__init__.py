"""Large resumable runs, kept in a folder."""
