"""Solve single arms that pay given prices, on the host. Every solver of the LP rests on this."""
