"""The sieve's tuning."""

from typing import NamedTuple


class _Sizes(NamedTuple):
    first_level: int = 2**11  # rows; the sieve gains a level each time that they grow eightfold
    most_dimensions: int = 3  # of z; nodes cannot fill more
    factors: int = 2  # More goods than that share this many factors.
    # These are the nodes for each number of dimensions. A multiple of 16 is twice as fast on a CPU.
    points: tuple[int, ...] = (0, 0, 512, 1152)
    points_for_many_choices: int = 128  # where each costs the most
    most_scaled_choices: int = 16
    most_counted: int = 256  # agents a row, past which counts show no more of the link's shape
    # If t were longer, a few nodes could take any shape, and would be fitted to odd rows.
    longest_scale: float = 0.75


class _Penalties(NamedTuple):
    """These are the normal penalties' standard deviations, in units of the logistic errors."""

    vague: float = 50.0  # only keeps its parameter finite under separation
    large_bundle: float = 1.5  # few rows inform the constant of three or more goods
    loading: float = 4.0  # on L; it holds the overall scale, in which the likelihood is nearly flat
    usual_loading: float = 2.0  # the centre of that penalty, on L's diagonal
    hermite: float = 2.5
    scale: float = 0.25  # t is in an exponent, and nodes reach four standard deviations
    sensitivity: float = 2.0  # of the log of a factor, for a standard deviation of a term
    bend: float = 0.5  # over all the knots, so that more of them do not roughen f


class _Search(NamedTuple):
    tolerance: float = 1e-3  # squared standard errors from the maximum, at which a fit stops
    rough_tolerance: float = 0.02  # which is enough to compare peaks
    replicate_tolerance: float = 0.6  # which is small beside a replicate's own move
    most_damping: float = 1e8  # the search has stalled: no step gains, however short
    stalled_tolerance: float = 0.1  # a stall this near the maximum still counts as converged
    max_steps: int = 600
    first_damping: float = 30.0  # a start is far off
    restart_damping: float = 1.0  # a rough peak is near
    skews: tuple[float, ...] = (0.0, 1.0, -1.0)  # of the starts' tastes, in logits
    coarser: int = 4  # The starts climb with this many times fewer nodes.
    fewest_points: int = 64  # They keep at least this many.
    thinning: int = 11  # A large sample has a subsample of one row in so many.
    fewest_thinned: int = 8000  # It must leave this many rows.
    searched_choices: int = 2**17  # The starts are compared on this many rows times choices.
    fewest_searched: int = 2**11  # They get at least this many rows.
    same_height: float = 0.1
    contending: float = 5.0  # a rough peak this far below the best may still win
    least_disagreement: float = 0.5  # standard errors; less would widen an interval by a tenth
    longest_step: float = 2.0  # logits: with rare purchases, a full step overshoots to a plateau
    least_metric: float = 0.05  # damping treats a vague penalty as this strong


class _Variance(NamedTuple):
    few_clusters: int = 60  # up to here, each is large enough to pull the fit toward itself
    most_leverage: float = 0.9  # at 1, as with a dummy of its own, a cluster cannot be rescaled
    tolerance: float = 1e-3  # of those rescaled scores, as a share
    most_steps: int = 20


class _Flags(NamedTuple):
    undetermined: float = 7.0  # logits by which a standard error moves utility
    strong: float = 3.0  # standard errors from zero, for a denominator's ratios to be near normal
    vague_correlation: float = 3**-0.5  # the standard deviation of a guess between -1 and 1
    clear_interaction: float = 2.0  # standard errors from zero, to be told from the tastes
    enough_rows: int = 5000  # to determine whatever the menus allow
    weak_f: float = 10.0  # Staiger and Stock's rule for a first stage


SIZES = _Sizes()
PENALTIES = _Penalties()
SEARCH = _Search()
VARIANCE = _Variance()
FLAGS = _Flags()
