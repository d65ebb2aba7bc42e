"""Put results into words, tables, plots and pages."""
