"""LAD behind the estimator interface."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from jax import Array

from ..._namespace import on_host
from ..._numerics import column_checksums
from ...data.container import Data
from ...data.sample import Sample
from ...execution.plan import Memory
from ...model.coefficients import Model
from ...search.criterion import gains_along
from ..base.fit import Fit
from ..base.interface import Description, Keywords
from ..base.options import decode_option, encode_option
from ..base.pairwise import other_keys, search_facts, search_keywords
from ..base.settings import Settings
from .bootstrap import lad_refits
from .first_stage.kernel import KernelRegression
from .first_stage.mlp import MLP
from .first_stage.probabilities import Probabilities
from .fitting import FirstStageMethod, fit_lad, lad_settings
from .loss import lad_gain, lad_plan
from .refits import first_stage_of

_FIRST_STAGES = {
    KernelRegression: "kernel regression",
    MLP: "neural network",
    Probabilities: "given",
}
_POOR_FIRST_STAGE = 0.02
_NOISE = (
    "The first stage hardly predicts choices out of sample, so LAD rests on noise. Try another "
    "first_stage, or stronger regressors."
)
_NO_THEORY = "The paper has no theory for LAD's bootstrap, so its intervals rest on simulations."


class Lad:
    name, title, criterion_name = "lad", "Multi-index least absolute deviations", "loss"
    profile_points = 240
    compares_all_pairs = True
    settings = staticmethod(lad_settings)
    fit = staticmethod(fit_lad)
    refits = staticmethod(lad_refits)

    def describe(self, fit: Fit, sample: Sample, /) -> Description:
        assert fit.informative_share is not None and fit.first_stage_score is not None
        stage, score = _FIRST_STAGES[type(fit._settings.options)], float(fit.first_stage_score)
        informative = f"{float(fit.informative_share):.0%} of all pairs are informative"
        facts = [
            ("First stage", f"{stage}, out-of-sample R-squared {score:.3f}"),
            ("Effective pairs", f"{float(fit.effective_pairs[0]):,.0f}; {informative}"),
            *search_facts(fit, sample),
        ]
        return Description(facts, [_NOISE] if score < _POOR_FIRST_STAGE else [], [_NO_THEORY])

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        (fit, data), plan = on_host((fit, data)), lad_plan(data, memory, None)
        gain = lad_gain(data, fit.model, first_stage_of(fit, data, plan)[0], plan)
        along = {at: gains_along(gain, fit.coef, at, grid) for at, grid in grids.items()}
        return {at: fit.criterion[0] - gain.paper_scale * gains for at, gains in along.items()}

    def keywords(self, fit: Fit, /) -> Keywords:
        stage = fit._settings.options
        if isinstance(stage, Probabilities):
            stage = fit.probabilities if fit.probabilities is not None else stage
        return search_keywords(fit) | {
            "first_stage": stage,
            "s_enters": fit._settings.s_enters,
            "tuning": fit.tuning.rule,
        }

    def alternatives(self, fit: Fit, /) -> dict[str, Keywords]:
        stage, others = fit._settings.options, dict[str, Any]()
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
