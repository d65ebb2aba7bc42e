"""Turn what the runs visited into rewards, confidence intervals and comparisons."""
