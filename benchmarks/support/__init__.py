"""Simulated markets, timing and printing for the benchmarks."""
