"""Estimates of the choice probabilities that LAD compares."""
