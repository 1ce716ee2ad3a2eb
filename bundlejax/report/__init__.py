"""The layer for applied work: one call to estimate, and tables, plots and files from it."""
