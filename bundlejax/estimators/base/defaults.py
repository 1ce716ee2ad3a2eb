"""Editions of the defaults, so that a checkpoint resumes under the ones that wrote it."""

from typing import NamedTuple


class Defaults(NamedTuple):
    """The choices that a release made for its users."""

    edition: int
    robust_scales: bool = True  # else standard deviations, heavy tails and all
    adjust: bool = True  # see `Tuning.adjust`
    newton: bool = True  # see `Search.newton`
    polish: bool = True  # else LAD's networks only stop early
    calibrate_lad: bool = True
    plain_bootstrap_if_smoothed: bool = True  # else maximum score always gets the numerical one


EDITIONS = {
    1: Defaults(
        1,
        robust_scales=False,
        adjust=False,
        newton=False,
        polish=False,
        calibrate_lad=False,
        plain_bootstrap_if_smoothed=False,
    ),
    2: Defaults(2),
}
LATEST = EDITIONS[max(EDITIONS)]
