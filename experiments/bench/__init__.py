"""jaxrb beside the fastest things a user could write without it."""
