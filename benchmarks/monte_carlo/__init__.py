"""Error and coverage over many samples."""
