"""`python -m bundlejax.check`: whether a GPU or TPU agrees with the CPU, and how quick it is."""

from .report import main

__all__ = ["main"]
