"""What all estimators share: their interface, settings, flags and `Fit`."""
