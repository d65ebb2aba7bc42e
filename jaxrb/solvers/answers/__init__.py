"""The LP's solution, its certificate, and the records in which users see it."""
