"""The data container, and the way into it from arrays."""
