"""The searches' tuning. Distances are in the coordinates of the unit cube."""

import math
from typing import NamedTuple


class _Evolution(NamedTuple):
    crossover: float = 0.9  # high, since correlated regressors make the coefficients move together
    leaders: float = 0.25  # each trial heads for one of this top share, which keeps variety
    elite: int = 3  # points that a round scores on all the pairs, since its sample may misrank them
    few_pairs: int = 20_000  # up to here, a criterion is rough enough to trap a run with no start
    sampled_generations: int = 16  # a sample's noise would soon be all that the population learns
    exact_generations: int = 48  # exact terms last longer
    box_margin: float = 0.25  # of the population's range, so that it can still travel in its box
    neighbourhood: float = 0.1  # around a start: wide enough to hold the small peaks beside it


class _Islands(NamedTuple):
    """Their work grows with the coordinates, up to limits that keep a generation in the cache."""

    per_coordinate: int = 8
    most: int = 32
    members_per_coordinate: int = 6
    most_members: int = 32
    generations_per_coordinate: int = 15
    # Exploring only ranks the peaks, so it takes half the sample of a run, within these limits.
    least_sample: int = 4096
    most_sample: int = 16_384
    incumbents: int = 2  # the best points so far, which a phase's winners must beat


class _Phases(NamedTuple):
    """For each of the islands' phases, in order."""

    leaders: tuple[int, ...] = (1, 8, 4, 2)  # how many of the best points it starts from
    radius: tuple[float, ...] = (2.0, 0.3, 0.1, 0.03)
    # A phase takes this share of its generations when the start is near the peak.
    guided: tuple[float, ...] = (0.2, 0.2, 0.6, 0.6)


class _Guide(NamedTuple):
    """When the peak of the smoothed score can guide the exact search."""

    pairs: int = 1000  # effective ones for each coefficient, with which the two peaks are near
    clear_share: float = 0.15  # of the index, with which the normalised regressor's sign is clear
    from_pairs: int = 100_000  # with fewer, Newton's method takes longer to compile than it saves
    smoothing: float = 0.1  # under less, it takes many more steps
    smooth_from: int = 600_000  # effective pairs: one broad peak, and nothing to explore or polish


class _Proof(NamedTuple):
    """Work is in numbers read, of which a CPU core does about 2^34 in a second."""

    first_boxes: float = 120.0  # a proof takes about this many...
    growth: float = 8.0  # ...times this for each free coordinate
    overhead: float = 512.0  # of a box, in terms
    sifting: float = 32.0  # to see whether a term is open costs as much as it does in so many boxes
    tightening: float = 8.0  # of the slack, from pass to pass
    least_slack: float = 0.5  # in bumps of the criterion


class Effort(NamedTuple):
    """Which proofs a search tries, and how much work it gives them."""

    expected: float  # the most work that one may be expected to take
    allowed: float  # the most that it may in fact take
    most_pairs: float  # beyond these, it does not look at how many terms they give


USUAL_EFFORT = Effort(expected=2.0**31, allowed=2.0**33, most_pairs=2**19)
# A second round matches on the first one's points, so there a near miss can change the answer.
TWO_ROUND_EFFORT = Effort(expected=2.0**34, allowed=2.0**36, most_pairs=2**21)
CERTIFIED_EFFORT = Effort(expected=math.inf, allowed=2.0**39, most_pairs=math.inf)


class _Peak(NamedTuple):
    """What is said of the best point."""

    far: float = 0.25  # another peak is at least this far away
    # It is a rival if it falls short by less than both of these shares: of the criterion, which is
    # about what a heuristic search may miss by, and of its noise.
    rival_share: float = 0.004
    rival_noise: float = 0.05
    wide: float = 0.01  # a plateau that reaches this far is measured...
    wide_pairs: float = 10.0  # ...if that is also the usual room for this many effective pairs
    flagged_pairs: float = 1000.0  # and with room for this many, the fit is flagged


class _Walk(NamedTuple):
    """A replicate's local search."""

    anywhere: float = 0.125  # the share of candidates in the whole space, for a distant peak
    nearest: float = 0.4  # the others' distances, in typical moves of a replicate
    furthest: float = 5.0
    last_step: float = 1 / 16  # of the first, which is small beside a standard error
    smoothing: float = 0.7  # of the step, so that a step ignores bumps that are smaller than it
    straight: float = 0.8  # steps that keep their heading by this cosine are still travelling...
    growth: float = 1.3  # ...so they grow by this factor...
    longest: float = 0.5  # ...up to half the space


class _Climb(NamedTuple):
    """A reshaped replicate's search for the highest of its many peaks."""

    climbers: int = 8  # for each free coordinate...
    steps: int = 12  # ...as are these...
    most_coordinates: int = 5  # ...up to so many
    first_step: float = 0.5  # in typical moves of a replicate
    last_step: float = 0.07


EVOLUTION = _Evolution()
ISLANDS = _Islands()
PHASES = _Phases()
GUIDE = _Guide()
WALK = _Walk()
PROOF = _Proof()
PEAK = _Peak()
CLIMB = _Climb()
