"""Simulated data: the paper's designs, and a market."""
