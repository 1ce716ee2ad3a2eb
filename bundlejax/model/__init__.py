"""Which coefficient multiplies what, and which choices are possible."""
