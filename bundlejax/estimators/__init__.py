"""The three estimators, and what they return."""
