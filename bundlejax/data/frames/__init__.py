"""Data from frames and formulas."""
