"""`mrc(match="indices")`: only neighbours in the estimated indices are paired."""
