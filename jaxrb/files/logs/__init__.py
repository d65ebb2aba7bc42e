"""Read a programme's log of past periods, and its list of today's arms."""
