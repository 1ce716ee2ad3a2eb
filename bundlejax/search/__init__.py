"""Maximisers of weighted sums of signs over pairs. Nothing here knows of bundles."""
