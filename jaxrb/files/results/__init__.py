"""Store the results of simulations, and export them as rows."""
