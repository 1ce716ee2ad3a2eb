"""What the bootstrap, the summaries and the plots ask of an estimator."""

import abc
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ...data.container import Data
from ...execution.plan import Memory, Plan, require
from ...search.space import Optimum
from .fit import Fit
from .local import largest_group, pair_room
from .status import Status, flags

Facts = Iterator[tuple[str, str]]

# A replicate's counts exist as random bits, as picks, as multipliers and in a padded copy.
COUNT_COPIES = 4


class Sample(NamedTuple):
    """What a summary says of the data, which a saved file does not hold."""

    n_agents: int
    n_occasions: int
    n_clusters: int | None
    dropped: int
    is_panel: bool
    choice_counts: tuple[int, ...]
    discrete: tuple[bool, ...]
    two_way: bool = False


def count_clusters(data: Data) -> int | None:
    if data.two_way is not None:
        return int(np.asarray(data.two_way)[:, 0].max()) + 1
    return int(data.moments.n_units) if data.clustered else None


def describe(data: Data) -> Sample:
    choices = np.asarray(data.choice)[np.asarray(data.weight) != 0]
    return Sample(
        n_agents=int(data.moments.n_agents),
        n_occasions=len(choices),
        n_clusters=count_clusters(data),
        dropped=int(data.dropped),
        is_panel=data.is_panel,
        choice_counts=tuple(np.bincount(choices, minlength=2**data.layout.n_goods).tolist()),
        two_way=data.two_way is not None,
        discrete=tuple(np.asarray(data.discrete).tolist()),
    )


class Workload(NamedTuple):
    """The size of a bootstrap's work."""

    plan: Plan  # with room for the smallest batch
    waiting_bytes: int  # of a replicate in a batch
    running_bytes: int  # more, while it is computed
    is_shared: bool = False  # the replicates of a batch share most of their work
    is_long: bool = False  # even so, a batch takes long
    group_size: int | None = None  # replicates side by side, if that must not depend on the batch


class Replicates(NamedTuple):
    """On the device or on the host."""

    coef: Any  # (batch, n)
    status: Any  # (batch,)
    parameters: Any  # (batch, m) all that predictions depend on; none if there are none


class Job(NamedTuple):
    """How a bootstrap is run."""

    key_data: Array
    refit: str
    plan: Plan
    group_size: int  # searches side by side
    progress: bool
    ground: Any = None  # see `Estimator.groundwork`


class Estimator(abc.ABC):
    """An estimator, as a value. `table.ESTIMATORS` lists them."""

    name: str
    title: str
    fit: Callable[..., Fit]  # the public function, as a static method
    criterion_name = "score"
    # Whether it gives choice probabilities, and so a verdict in place of the paper's test.
    predicts = False

    def refits(self, fit: Fit, data: Data) -> tuple[str, ...]:
        """The valid values of `refit=` for this fit, in the order that "auto" tries them."""
        return ("global",)

    def scheme(self, fit: Fit) -> str:
        """Of the bootstrap."""
        return "plain"

    def futile(self, fit: Fit) -> str | None:
        """Why `estimate` should not spend a bootstrap on this fit, if it should not."""
        return None

    def n_parameters(self, fit: Fit) -> int:
        """The width of `Replicates.parameters`."""
        return 0

    @abc.abstractmethod
    def check_budget(self, data: Data, memory: Memory, mesh: Mesh | None, **options: Any) -> None:
        """Refuse a bootstrap that cannot fit in `memory`, before the fit with `options` starts."""

    @abc.abstractmethod
    def workload(
        self, fit: Fit, data: Data, refit: str, memory: Memory, mesh: Mesh | None
    ) -> Workload: ...

    def groundwork(self, fit: Fit, data: Data, job: Job) -> Any:
        """The work that all the replicates share, as a pytree for `Job.ground`."""
        return None

    def doubts(self, fit: Fit, job: Job) -> Array | bool:
        """Whether the groundwork shows that the job's kind of refit would mislead."""
        return False

    @abc.abstractmethod
    def replicates(self, fit: Fit, data: Data, numbers: Array, job: Job) -> Replicates:
        """Re-estimate the replicates `numbers` `(batch,)`."""

    def deviation_scale(self, fit: Fit, data: Data) -> Array:
        """See `Draws.scale`."""
        return jax.device_put(np.ones((), fit.coef.dtype))

    def variance_share(self, fit: Fit, data: Data, coefs: Array, job: Job) -> Array:
        """See `Draws.variance_share`."""
        return jax.device_put(np.ones(len(fit.names), fit.coef.dtype))

    @abc.abstractmethod
    def facts(self, fit: Fit, sample: Sample) -> Facts:
        """Labelled lines for the summary."""

    def advice(self, fit: Fit, sample: Sample, has_draws: bool) -> Iterator[str]:
        """Notes for the summary, beyond the fit's own messages."""
        return iter(())

    @abc.abstractmethod
    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        """The criterion on a grid for each of some coefficients, the others at their estimates."""

    def at_bandwidth(self, fit: Fit, data: Data, factor: float, memory: Memory) -> Fit:
        """The fit again, with its bandwidths multiplied by `factor`."""
        raise ValueError(f"A {self.name} fit has no bandwidth to vary.")


def local_workload(work: Workload, data: Data, pairs: int, per_pair: int) -> Workload:
    """`work` for local searches among `pairs` pairs, which hold `per_pair` numbers for each."""
    running = work.running_bytes + pair_room(data, pairs) * per_pair * data.high.dtype.itemsize
    group_size = largest_group(work.plan, running)
    require(
        work.plan.footprint + group_size * running,
        work.plan.footprint + work.plan.spare,
        "A local bootstrap",
    )
    return work._replace(running_bytes=running, is_shared=True, is_long=True, group_size=group_size)


def resampling_workload(
    make_plan: Callable[..., Plan], data: Data, memory: Memory, mesh: Mesh | None, per_row: int
) -> Workload:
    """For replicates that reweight units, and that hold `per_row` numbers a row as they run."""
    size = data.high.dtype.itemsize
    # Replicates are padded to groups of eight.
    plan = make_plan(data, memory, mesh, 8 * (per_row + COUNT_COPIES))
    return Workload(plan, COUNT_COPIES * data.n_agents * size, per_row * data.n_rows * size)


@jax.jit
def as_replicates(
    estimate: Array, optima: Optimum, escaped: Array | bool = False, unsettled: Array | bool = False
) -> Replicates:
    raised = {
        Status.ON_BOUND: optima.on_bound.any(1),
        Status.FLAT: optima.flat.any(1),
        Status.ESCAPED: jnp.asarray(escaped),
        Status.NOT_CONVERGED: jnp.asarray(unsettled),
    }
    coef = jnp.where(jnp.isnan(estimate)[None], jnp.nan, optima.point)
    return Replicates(coef, flags(raised), coef[:, :0])


def search_facts(fit: Fit, sample: Sample) -> Facts:
    """What the estimators that search a sum over pairs all report."""
    if sample.is_panel:
        counts = zip(fit.layout.block_labels, np.asarray(fit.switchers), strict=True)
        yield "Switchers", ", ".join(f"{label}: {count:,}" for label, count in counts)
    if fit._settings.pairs is not None:
        yield "Pairs", f"a random sample of at most about {fit._settings.pairs:,}"
    if bool(fit.certified):
        yield "Optimum", "certified global within the bounds"
    else:
        yield "Optimum", "not certified: the best that the search found"
