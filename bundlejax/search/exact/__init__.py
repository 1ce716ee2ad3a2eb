"""The exact maximum along a line."""
