"""Multi-index least absolute deviations."""
