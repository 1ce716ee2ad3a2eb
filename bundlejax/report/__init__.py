"""The layer for applied work: one call to estimate, and summaries from it."""
