"""Run many instances in parts, and keep the results in a folder from which the run can resume."""
