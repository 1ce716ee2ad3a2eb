"""The sieve behind the estimator interface."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from ..._errors import require_shape
from ..._namespace import AnyArray, on_host, put
from ..._numerics import matmul
from ...data.container import Data
from ...data.design import most_units
from ...data.sample import Sample
from ...execution.plan import Memory
from ...model.coefficients import Model
from ...model.probabilities import ChoiceModel
from ..base.fit import Fit
from ..base.interface import Description, Keywords
from .bootstrap import sieve_refits
from .choice_model import SieveModel
from .control_function import exogeneity_p_values, first_stage_slopes
from .estimate import Estimate, ratio_jacobian
from .fitting import (
    fit_sieve,
    fitted_sieve,
    likelihood_of,
    sieve_plan,
    sieve_settings,
)
from .likelihood import value_and_gradient
from .link import Link
from .parameters import Sieve
from .symmetric_link import SymmetricLink
from .tastes import lasting_share, linearised
from .variance import scores_by_group

_SIZES = ("points", "degree", "knots", "factors", "lasting")
_LINKS = {
    "flexible": "flexible",
    "normal": "normal (a mixed logit with correlated tastes)",
    "logit": "logit (no correlation of tastes)",
}


class SieveLikelihood:
    name, title, criterion_name = "sieve", "Sieve maximum likelihood", "log likelihood"
    profile_points = 25
    settings = staticmethod(sieve_settings)
    fit = staticmethod(fit_sieve)

    refits = staticmethod(sieve_refits)

    def describe(self, fit: Fit, sample: Sample, /) -> Description:
        family, estimate = fitted_sieve(fit)
        link, advice = family.link, []
        knots = f"{link.knots} knots, " if link.knots else ""
        size = f", with {knots}Hermite degree {link.degree} and {link.points} nodes"
        steps = f"{family.size} parameters, {int(estimate.steps)} steps"
        # As in `goodness_of_fit`, the weights have a mean of 1.
        log_likelihood = float(fit.criterion[0] / fit._state.found.get("mean_weight", 1))
        facts = [
            ("Link", _LINKS[link.kind] + (size if link.kind == "flexible" else "")),
            ("Log likelihood", f"{log_likelihood:,.1f}; {steps}"),
        ]
        if estimate.rival_weight:
            shortfall = 0.0 - np.log(float(estimate.rival_weight))
            facts.append(
                (
                    "Second peak",
                    f"{shortfall:.1f} lower, with other answers; intervals allow for it",
                )
            )
        if link.lasting:
            share, slopes = linearised(
                lasting_share, family, np.asarray(estimate.parameters, float)
            )
            error = np.linalg.norm(slopes @ np.asarray(estimate.root))
            facts.append(
                (
                    "Lasting tastes",
                    f"{share:.0%} of the variance of tastes (standard error {error:.0%})",
                )
            )
        if link.money:
            facts.append(
                ("Money", f"{fit.layout.column_names[link.money[0]]}, with one worth for all goods")
            )
        if link.sensitivity:
            facts.append(("Sensitivity", _sensitivity(family, on_host(estimate))))
        if fit.layout.instrumented:
            table = self.first_stage(fit, sample)
            columns = ("variable", "scale", "f_statistic", "exogeneity_p_value")
            listed = (
                f"{variable}, in {scale}s: F = {f:.0f}, exogeneity p = {p:.3f}"
                for variable, scale, f, p in zip(*(table[name] for name in columns), strict=True)
            )
            facts.append(("Instrumented", "; ".join(listed)))
        if sample.is_panel:
            advice.append(
                "The sieve assumes that the fixed effects depend on the regressors only through "
                "each agent's means. max_score does not need that assumption."
            )
        if estimate.scaling.traits is not None and estimate.scaling.traits.any():
            traits = dict.fromkeys(
                np.array(fit.layout.column_names)[np.asarray(estimate.scaling.traits)].tolist()
            )
            advice.append(
                f"No agent's {', '.join(map(repr, list(traits)[:10]))} ever changes. So this fit "
                "also assumes that such a trait is unrelated to the fixed effect of the index that "
                "holds it, given the other means. If not, its coefficient takes that in."
            )
        if link.kind == "logit":
            advice.append(
                "The logit link has no correlation of tastes, and reads any as an interaction. Use "
                "the flexible link to judge whether goods are complements."
            )
        return Description(facts, advice)

    def first_stage(self, fit: Fit, sample: Sample) -> dict[str, Any]:
        family, estimate = on_host(fitted_sieve(fit))
        f_statistic, partial_r2 = np.asarray(fit._state.found["strength"], float)
        return {
            "variable": list(fit.layout.instrumented),
            "f_statistic": f_statistic,
            "partial_r2": partial_r2,
            "exogeneity_p_value": exogeneity_p_values(family, estimate, sample.n_clusters),
            "scale": ["log" if one else "level" for one in np.asarray(fit._state.found["in_logs"])],
        }

    def keywords(self, fit: Fit, /) -> Keywords:
        link, names = fitted_sieve(fit)[0].link, fit.layout.column_names
        money = [names[column] for column in link.money]
        return {
            "link": link.kind,
            "s_enters": fit._settings.s_enters,
            "sign": fit._settings.sign,
            "money": money[0] if money else None,
            "discount": money[-1] if len(money) > link.n_goods else None,
            "lasting": link.lasting > 0,
            "sensitivity": [names[column] for column in link.sensitivity] or None,
        }

    def alternatives(self, fit: Fit, /) -> dict[str, Keywords]:
        return {
            f"{kind} link": {"link": kind}
            for kind in _LINKS
            if kind != fitted_sieve(fit)[0].link.kind
        }

    def influences(self, fit: Fit, data: Data, memory: Memory, /) -> Array:
        family, estimate = on_host(fitted_sieve(fit))
        likelihood = likelihood_of(
            data, family, sieve_plan(data, family, memory, None), estimate.scaling
        )
        ways = [(data.unit, most_units(data))]
        ways += [] if data.two_way is None else [(data.two_way[:, 0], data.max_two_way)]
        slopes = first_stage_slopes(likelihood, estimate.parameters)
        scores = np.vstack(
            [scores_by_group(likelihood, estimate.parameters, slopes, *way) for way in ways]
        )
        return matmul(
            scores,
            np.linalg.solve(estimate.curvature.astype(float), ratio_jacobian(family, estimate).T),
        )

    def choice_model(self, fit: Fit, data: Data) -> ChoiceModel:
        return SieveModel(fit, data)

    def encode_options(self, options: Sieve) -> tuple[dict[str, Any], dict[str, AnyArray]]:
        link = {
            name: getattr(options.link, name) for name in ("kind", "money", "sensitivity", *_SIZES)
        }
        if options.link.taste_spread != 1:  # A checkpoint without it must compare as equal.
            link["taste_spread"] = options.link.taste_spread
        if not isinstance(options.link, SymmetricLink):
            link["free_rotation"] = True
        header = {"link": link, "is_panel": options.is_panel}
        if options.n_stage_means:
            header["n_stage_means"] = options.n_stage_means
        return header, {}

    def decode_options(
        self, header: dict[str, Any], arrays: Mapping[str, Array], model: Model
    ) -> Sieve:
        given = header["link"] | {
            name: tuple(header["link"][name]) for name in ("money", "sensitivity")
        }
        link = (Link if given.pop("free_rotation", False) else SymmetricLink)(model, **given)
        largest = (
            SymmetricLink.for_rows(model, link.kind, 2**31, lasting=True)
            if link.lasting
            else link.for_rows(model, link.kind, 2**31)
        )
        if not all(0 <= getattr(link, name) <= getattr(largest, name) for name in _SIZES):
            raise ValueError("the sieve is larger than any that a fit has")
        family = Sieve(link, bool(header["is_panel"]), int(header.get("n_stage_means", 0)))
        size, columns = family.size, len(model.layout.column_names)
        shapes = {"parameters": (size,), "centre": (columns,), "scale": (columns,), "steps": ()}
        shapes |= dict.fromkeys(("curvature", "root", "overlap_root", "tilt_root"), (size, size))
        if "found.rival" in arrays:
            shapes |= {"rival": (size,), "rival_weight": ()}
        if "found.stretch" in arrays:
            shapes |= {"stretch": (columns, columns), "mean": (columns,)}
        for name, shape in (shapes | {"covariance": (family.n_features,) * 2}).items():
            require_shape(name, arrays[f"found.{name}"], shape)
        return family

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], memory: Memory
    ) -> dict[int, Array]:
        family, estimate = on_host(fitted_sieve(fit))
        likelihood = likelihood_of(
            data, family, sieve_plan(data, family, memory, None), estimate.scaling
        )

        def value_at(at: int, value: float) -> float:
            coef = put(fit.coef, at, value)
            moved = family.with_coefficients(estimate.parameters, estimate.scaling, coef)
            return float(data.moments.mean_weight) * value_and_gradient(likelihood, moved)[0]

        return {
            at: jnp.asarray(np.array([value_at(at, value) for value in np.asarray(grid)]))
            for at, grid in grids.items()
        }


def _sensitivity(family: Sieve, estimate: Estimate) -> str:
    columns, names = list(family.link.sensitivity), family.link.model.layout.column_names
    own, scale = slice(-len(columns), None), estimate.scaling.scale[columns]
    slopes, errors = (
        estimate.parameters[own] / scale,
        np.linalg.norm(estimate.root[own], axis=1) / scale,
    )
    listed = (
        f"{names[at]}: {b:.3g} (standard error {e:.2g})"
        for at, b, e in zip(columns, slopes, errors, strict=True)
    )
    return f"{', '.join(listed)}; slopes of the logarithm of the price's coefficient"
