"""The estimators' criteria, exact and smoothed: pure functions for use with any optimizer.

Each is the paper's sum over pairs. With `smoothing=h`, the sign of an index's difference z
becomes `tanh(z / (h * size))`, where `size` is the root of the summed squares of each
coefficient times the root mean square of its regressor's differences. The result is then
differentiable, and tends to the exact criterion as h falls to 0.
"""

from .public import bundle_score, goods_score, lad_loss

__all__ = ["bundle_score", "goods_score", "lad_loss"]
