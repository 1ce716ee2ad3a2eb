"""Sieve maximum likelihood."""
