"""Maximum rank correlation and panel maximum score."""
