"""Searches that use derivatives."""
