"""Live decisions for real arms."""
