"""Finding, tiling and weighting pairs of rows."""
