"""Send many runs through compiled programs, on threads and devices."""
