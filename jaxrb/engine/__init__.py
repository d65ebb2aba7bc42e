"""One step of one run, as pure functions: the policy decides, and the arms move."""
