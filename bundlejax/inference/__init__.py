"""Resampling, confidence intervals, and the test for a bundle effect."""
