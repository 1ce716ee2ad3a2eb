"""How sums over pairs are run: memory, tiles, devices and progress."""
