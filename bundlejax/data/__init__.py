"""The data container, and the ways into it from arrays and from frames."""
