"""Short searches near an estimate, for many resamples at once."""
