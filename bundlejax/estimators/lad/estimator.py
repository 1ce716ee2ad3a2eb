"""Multi-index least absolute deviations, for cross-sections and panels."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jax import Array
from jax.sharding import Mesh

from ..._numerics import column_checksums
from ..._tracing import on_device, xp
from ...data.choice_sets import require_plain_choices
from ...data.container import Data, require_data
from ...data.design import SampleSummary
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Resources
from ...execution.replicates import Batches
from ...model.coefficients import Model, SEnters, model_of
from ...search.criterion import gains_along
from ..base.fit import Fit
from ..base.interface import (
    Batch,
    Description,
    Keywords,
    Refit,
    Replicates,
    as_replicates,
    pair_room,
)
from ..base.pairwise import PairEstimator, other_keys, search_facts
from ..base.settings import (
    Bounds,
    Settings,
    Sign,
    Tuning,
    as_tuning,
    decode_option,
    encode_option,
    make_settings,
)
from .first_stage.kernel import KernelRegression
from .first_stage.mlp import MLP
from .first_stage.training import Probabilities, as_given
from .fitting import FirstStageMethod, estimate_lad
from .loss import can_escape, lad_gain, lad_plan, max_lad_pairs
from .refits import afresh, first_stage_of, fitted, in_whole_space, nearby_refit, search_batch

_FIRST_STAGES = {
    KernelRegression: "kernel regression",
    MLP: "neural network",
    Probabilities: "given",
}
# A resample's loss has the sample's roughness as well as its own, so replicates vary too much, and
# most where an agent has a single pair. These shares of their variance are from simulations.
_OWN_SHARE = 2 / 3
_ROUGH_SHARE = 1 / 3
_POOR_FIRST_STAGE = 0.02
_NOISE = (
    "The first stage hardly predicts choices out of sample, so LAD rests on noise. Try another "
    "first_stage, or stronger regressors."
)
_NO_THEORY = "The paper has no theory for LAD's bootstrap, so its intervals rest on simulations."


@entry_point
def lad(
    data: Data,
    *,
    first_stage: Any = None,
    s_enters: SEnters = "goods",
    sign: Sign = "auto",
    bounds: Bounds = None,
    tuning: str | Tuning = "auto",
    optimizer: Any = "auto",
    key: Array | None = None,
    pairs: int | None = None,
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate beta, gamma and rho together by minimising `criteria.lad_loss`.

    A first stage estimates each choice's probability. The estimate is the coefficients whose
    predictions of rises and falls in those probabilities are least contradicted.

    Parameters
    ----------
    data
        A cross-section or a panel.
    first_stage
        A `KernelRegression`, an `MLP`, or `Probabilities` (or just their array). By default an MLP.
    s_enters
        The indices that S enters: "goods", "all", or a list of goods and of tuples of goods, by
        name or position. `rho` has a row for each, in that order. With S in every index the loss is
        minimised per prediction, or it would pay to predict nothing.
    sign
        As for `mrc`.
    bounds
        As for `mrc`.
    tuning
        "auto" or "paper", which makes the default first stage the paper's: a kernel regression for
        a cross-section, and three hidden layers of three units for a panel.
    optimizer
        As for `mrc`.
    key
        As for `mrc`.
    pairs
        As for `mrc`.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".
    mesh
        Devices that share the work.
    progress
        Show a bar on long runs.

    Returns
    -------
    Fit
        The estimate. Check its `status`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> lad(bj.simulate(jax.random.key(0), design=1, n=120)).rho.shape
    (2, 1)
    """
    options = {"sign": sign, "bounds": bounds, "optimizer": optimizer, "key": key, "pairs": pairs}
    settings = Lad().settings(
        require_data(data),
        first_stage=first_stage,
        s_enters=s_enters,
        tuning=tuning,
        **options,
    )
    return Lad().fit(data, settings, Resources(memory, mesh, progress))


class Lad(PairEstimator):
    name = "lad"
    title = "Multi-index least absolute deviations"
    criterion_name = "loss"
    optimum = "minimum"
    estimate = staticmethod(estimate_lad)

    def settings(
        self,
        data: Data,
        /,
        *,
        first_stage: Any = None,
        s_enters: SEnters = "goods",
        tuning: str | Tuning = "auto",
        **options: Any,
    ) -> Settings:
        if isinstance(tuning, Tuning) and (
            tuning.order is not None or tuning.bandwidth is not None
        ):
            raise ValueError(
                "lad matches nothing, so its only kernel is its first stage's. Pass "
                "first_stage=KernelRegression(order=..., bandwidth=...)."
            )
        require_plain_choices(data, "lad")
        tuning = as_tuning(tuning, is_panel=False)  # LAD has no second round.
        first_stage = _checked_first_stage(first_stage, data, tuning.rule)
        model = model_of(data.layout, s_enters, by_name=data.has_named_goods)
        return make_settings(data, "lad", model, first_stage, tuning=tuning, **options)

    def plan(
        self, data: Data, settings: Settings, resources: Resources, numbers_per_row: int = 0
    ) -> Plan:
        return lad_plan(data, resources.memory, resources.mesh, numbers_per_row, settings.pairs)

    def no_gradient(self, settings: Settings) -> str | None:
        reason = settings.search.no_gradient
        if reason is None and (isinstance(settings.options, MLP) or can_escape(settings.model)):
            return (
                "LAD has no gradient through a network's training, or with S in every index. Use "
                "KernelRegression or Probabilities, and leave an index out of s_enters."
            )
        return reason

    def fit(self, data: Data, settings: Settings, resources: Resources) -> Fit:
        fit = super().fit(data, settings, resources)
        assert fit.probabilities is not None
        return replace(fit, probabilities=on_device(as_given(fit.probabilities, data)))

    def describe(self, fit: Fit, sample: SampleSummary) -> Description:
        assert fit.informative_share is not None and fit.first_stage_score is not None
        stage = _FIRST_STAGES[type(fit._settings.options)]
        score = float(fit.first_stage_score)
        informative = f"{float(fit.informative_share):.0%} of all pairs are informative"
        facts = [
            ("First stage", f"{stage}, out-of-sample R-squared {score:.3f}"),
            ("Effective pairs", f"{float(fit.effective_pairs[0]):,.0f}; {informative}"),
            *search_facts(fit, sample),
        ]
        return Description(facts, [_NOISE] if score < _POOR_FIRST_STAGE else [], [_NO_THEORY])

    def refits(self, data: Data, settings: Settings) -> tuple[str, ...]:
        # The loss is flat to first order at the truth, so there is no linear representation. And
        # whether a replicate escapes is a question about the whole space.
        return ("global",) if can_escape(settings.model) else ("local", "global")

    def global_refit(self, fit: Fit, data: Data, batches: Batches) -> Refit:
        def refit(batch: Batch) -> Replicates:
            shared = (data, fit._settings)
            optima, escaped = search_batch(afresh, shared, batch.weights, batches, compiled=True)
            return as_replicates(fit.coef, optima, escaped)

        return refit

    def local_refit(self, fit: Fit, data: Data, batches: Batches, pilot: Batch) -> Refit:
        predicted, networks = first_stage_of(fit, data, batches.plan.local())
        at = fitted(fit, data, networks)
        if not _has_plateau(data):
            return nearby_refit(fit, at, predicted, batches, pilot)
        return lambda batch: as_replicates(
            fit.coef, search_batch(in_whole_space, at, (batch.weights, None), batches)
        )

    def kept_numbers(self, data: Data) -> int:
        if _has_plateau(data):
            return 0
        return (2 + data.layout.n_choices) * pair_room(data, max_lad_pairs(data))

    def variance_share(self, fit: Fit, data: Data, coefs: Array | None, plan: Plan) -> Array:
        whole = xp.ones_like(fit.coef)
        if not isinstance(fit._settings.options, MLP) or can_escape(fit.model):
            return whole
        if not (data.is_panel and fit._settings.search.is_exact):
            return _OWN_SHARE * whole
        roughness = xp.minimum(data.moments.n_agents / data.unpadded_pairs.astype(whole.dtype), 1)
        return (_OWN_SHARE - roughness * (_OWN_SHARE - _ROUGH_SHARE)) * whole

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], plan: Plan
    ) -> dict[int, Array]:
        gain = lad_gain(data, fit.model, first_stage_of(fit, data, plan)[0], plan)
        along = {at: gains_along(gain, fit.coef, at, grid) for at, grid in grids.items()}
        return {at: fit.criterion[0] - gain.paper_scale * gains for at, gains in along.items()}

    def keywords(self, fit: Fit) -> Keywords:
        stage = fit._settings.options
        if isinstance(stage, Probabilities):
            stage = fit.probabilities if fit.probabilities is not None else stage
        return super().keywords(fit) | {
            "first_stage": stage,
            "s_enters": fit._settings.s_enters,
            "tuning": fit.tuning.rule,
        }

    def alternatives(self, fit: Fit) -> dict[str, Keywords]:
        stage = fit._settings.options
        others = dict[str, Any]()
        if isinstance(stage, KernelRegression):
            others = {
                f"bandwidth x {k:g}": replace(stage, factor=k * stage.factor) for k in (0.5, 2)
            }
            order = 4 if stage.order == 2 else 2
            others[f"kernel of order {order}"] = replace(stage, order=order)
        elif isinstance(stage, MLP):
            others = {"kernel first stage": KernelRegression()}
        return {label: {"first_stage": one} for label, one in others.items()} | other_keys(fit)

    def with_bandwidth(self, settings: Settings, factor: float) -> Settings:
        stage = settings.options
        if not isinstance(stage, KernelRegression):
            raise ValueError(
                "This LAD fit has no bandwidth to vary: its first stage is not a kernel."
            )
        return replace(settings, options=replace(stage, factor=stage.factor * factor))

    def encode_options(self, options: FirstStageMethod) -> tuple[dict[str, Any], dict[str, Any]]:
        if isinstance(options, Probabilities):
            # They can give away each row's choice, so a checkpoint knows them only by these sums.
            sums = None if options.values is None else column_checksums(options.values)
            return {"first_stage": "Probabilities"}, {"probability_sums": sums}
        return {"first_stage": encode_option(options)}, {}

    def decode_options(
        self, header: dict[str, Any], arrays: Mapping[str, Array], model: Model
    ) -> FirstStageMethod:
        if header["first_stage"] == "Probabilities":
            return Probabilities(arrays.get("probabilities"))
        return decode_option(header["first_stage"], KernelRegression, MLP)


def _checked_first_stage(given: Any, data: Data, rule: str) -> FirstStageMethod:
    if given is None and rule == "paper":
        network = MLP(hidden=(3, 3, 3), linear=False, networks=1, weight_decay=1.0, polish=0)
        return network if data.is_panel else KernelRegression()
    given = MLP() if given is None else given
    if isinstance(given, KernelRegression | MLP):
        return given
    if isinstance(given, str) or callable(given):
        name = repr(given) if isinstance(given, str | type) else f"<a {type(given).__name__}>"
        raise ValueError(
            f"first_stage={name} is unknown. Use KernelRegression(), MLP() or Probabilities(p). "
            "For a network of your own, pass MLP(network=make), where make(n_features, n_outputs, "
            "rngs) returns a Flax NNX module."
        )
    return (given if isinstance(given, Probabilities) else Probabilities(given)).checked(data)


def _has_plateau(data: Data) -> bool:
    """Whether the loss is apt to be zero over a wide region, where short searches end alike.

    A panel has few pairs. Beyond two goods few of those predict, and they hardly ever err.
    """
    return data.is_panel and data.layout.n_goods > 2
