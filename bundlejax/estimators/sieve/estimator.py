"""Sieve maximum likelihood, for cross-sections and panels."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import Mesh

from ..._errors import DataError, require_shape
from ..._numerics import matmul
from ..._tracing import AnyArray, on_host, put, xp
from ...data.container import Data, require_data
from ...data.design import SampleSummary, max_units, two_way_variance_share
from ...execution.entry import entry_point
from ...execution.plan import Memory, Plan, Resources
from ...execution.replicates import Batches
from ...model.coefficients import Model, SEnters, model_of
from ..base.fit import Fit
from ..base.interface import Batch, Description, Estimator, Keywords, Linear, Refit
from ..base.settings import Settings, Sign, make_settings
from .diagnostics import money_columns, sensitivity_columns
from .estimate import Estimate, factor_given_tastes, ratio_jacobian
from .fitting import (
    estimate_sieve,
    fitted_sieve,
    likelihood_of,
    refit_sieve,
    sieve_plan,
    with_clusters_of,
)
from .likelihood import value_and_gradient
from .link import SIZES, Link
from .parameters import Sieve, n_stage_means
from .symmetric_link import SymmetricLink
from .tastes import lasting_share, linearised
from .variance import exogeneity_p_values, first_stage_jacobian, scores_by_group

_SIZES = ("points", "degree", "knots", "factors", "lasting")
_LINKS = {
    "flexible": "flexible",
    "normal": "normal (a mixed logit with correlated tastes)",
    "logit": "logit (no correlation of tastes)",
}


@entry_point
def sieve(
    data: Data,
    *,
    link: str = "flexible",
    s_enters: SEnters = "goods",
    sign: Sign = "auto",
    money: str | None = None,
    discount: str | None = None,
    lasting: bool = False,
    sensitivity: str | Sequence[str] | None = None,
    memory: Memory = None,
    mesh: Mesh | None = None,
    progress: bool = True,
) -> Fit:
    """Estimate beta, gamma, rho and the choice probabilities by penalised maximum likelihood.

    This estimator is not in the paper. It approximates the model's unknown functions and its
    errors by a family that grows with the sample, so it needs no matching and no W. In a panel
    it assumes that the fixed effects depend on the regressors only through each agent's means.

    Parameters
    ----------
    data
        A cross-section or a panel.
    link
        "flexible" is that family. "normal" is a mixed logit with correlated normal tastes. "logit"
        has no tastes, and so reads any correlation as an interaction.
    s_enters
        The indices that S enters: "goods", "all", or a list of goods and of tuples of goods. A
        bundle needs no W; its rho is then in the units of its first good's index.
    sign
        As for `mrc`. A sign that the data contradict is flagged.
    money
        The name of a plain term of every good, its price, to put utility in money. That allows
        discounts, surplus and optimal prices.
    discount
        The name of a term of `w` that is money off its bundle.
    lasting
        In a panel, let a part of the tastes stay the same over an agent's periods.
    sensitivity
        With `money`, terms of `s` such as "income + student". The price's coefficient is multiplied
        by the exponential of an index of them, which is 0 at their averages.
    memory
        Budget for the working arrays, in bytes or as text such as "2GB".
    mesh
        Devices that share the rows.
    progress
        Show a bar on long fits.

    Returns
    -------
    Fit
        The estimate. Check its `status`.

    Examples
    --------
    >>> import jax, bundlejax as bj
    >>> fit = sieve(bj.simulate(jax.random.key(0), "market", n=1000), link="logit")
    >>> fit.names[:2], float(fit.beta[0]), fit.rho.shape
    (('price[1]', 'display[1]'), -1.0, (2, 8))
    """
    settings = SieveLikelihood().settings(
        require_data(data),
        link=link,
        s_enters=s_enters,
        sign=sign,
        money=money,
        discount=discount,
        lasting=lasting,
        sensitivity=sensitivity,
    )
    return SieveLikelihood().fit(data, settings, Resources(memory, mesh, progress))


class SieveLikelihood(Estimator):
    name = "sieve"
    title = "Sieve maximum likelihood"
    criterion_name = "log likelihood"
    profile_points = 25
    smooth_criterion = True
    progress_unit = " rows"
    estimate = staticmethod(estimate_sieve)
    for_bootstrap = staticmethod(with_clusters_of)

    def settings(  # type: ignore[override]
        self,
        data: Data,
        /,
        *,
        link: str = "flexible",
        s_enters: SEnters = "goods",
        sign: Sign = "auto",
        money: str | None = None,
        discount: str | None = None,
        lasting: bool = False,
        sensitivity: str | Sequence[str] | None = None,
    ) -> Settings:
        if lasting and not data.is_panel:
            raise DataError("lasting=True needs a panel. Give from_frame both id and time.")
        model = model_of(data.layout, s_enters, by_name=data.has_named_goods, allow_bare=True)
        n_rows = max(min(data.n_counted, SIZES.most_counted * data.n_rows), data.n_rows)
        columns = money_columns(data, money, discount)
        sized = Link.for_rows(model, link, n_rows, money=columns)
        if lasting:
            sized = SymmetricLink.for_rows(model, link, n_rows, lasting=True, money=columns)
        sized = dataclasses.replace(
            sized, sensitivity=sensitivity_columns(data, sensitivity, columns)
        )
        family = Sieve(sized, data.is_panel, n_stage_means(data))
        return make_settings(data, "sieve", model, family, sign=sign)

    def plan(
        self, data: Data, settings: Settings, resources: Resources, numbers_per_row: int = 0
    ) -> Plan:
        return sieve_plan(data, settings.options, resources.memory, resources.mesh, numbers_per_row)

    def describe(self, fit: Fit, sample: SampleSummary) -> Description:
        family, estimate = fitted_sieve(fit)
        link = family.link
        advice = []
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
        if names := _biased_by_spread(fit):
            advice.append(
                "Tastes seem to spread more for some agents than for others, which would bias "
                f"{', '.join(names[:10])} by over a standard error. The estimates are not "
                "corrected. Their intervals are wider, but may still miss the effect on mean "
                "utility, so prefer effects() for those terms."
            )
        if link.kind == "logit":
            advice.append(
                "The logit link has no correlation of tastes, and reads any as an interaction. Use "
                "the flexible link to judge whether goods are complements."
            )
        return Description(facts, advice)

    def refits(self, data: Data, settings: Settings) -> tuple[str, ...]:
        return "linear", "local", "global"

    def linear(self, fit: Fit, data: Data, plan: Plan) -> Linear:
        family, estimate = on_host(fitted_sieve(fit))
        below = family.to_standardised(estimate.scaling)[np.array(fit.model.normalisers)]
        relative = below / matmul(below, estimate.parameters)[:, None]
        return Linear(
            root=matmul(ratio_jacobian(family, estimate), estimate.root).T,
            scale_root=factor_given_tastes(family, estimate, relative).T,
            parameters=estimate.parameters,
            parameter_root=estimate.root.T,
        )

    def global_refit(self, fit: Fit, data: Data, batches: Batches) -> Refit:
        return functools.partial(refit_sieve, fit, data, batches, is_local=False)

    def local_refit(self, fit: Fit, data: Data, batches: Batches, pilot: Batch) -> Refit:
        return functools.partial(refit_sieve, fit, data, batches, is_local=True)

    def variance_share(self, fit: Fit, data: Data, coefs: Array | None, plan: Plan) -> Array:
        """Two-way clusters are counted twice in the draws, and any bias not at all."""
        family, estimate = on_host(fitted_sieve(fit))
        jacobian = ratio_jacobian(family, estimate)
        moves = matmul(jacobian, estimate.root).T
        share = two_way_variance_share(moves, matmul(jacobian, estimate.overlap_root).T)
        variance = (moves**2).sum(0)
        variance = xp.where(variance > 0, variance, np.inf)
        if estimate.rival is not None:
            own = family.coefficients(estimate.parameters, estimate.scaling)
            other = family.coefficients(estimate.rival, estimate.scaling)
            share = share + estimate.rival_weight * (other - own) ** 2 / variance
        if estimate.spread_bias is not None:
            share = share + matmul(jacobian, estimate.spread_bias) ** 2 / variance
        # Intervals change by the fourth root of this, and a normal error by the square root.
        return xp.nan_to_num(share, nan=1) ** 2

    def first_stage(self, fit: Fit, sample: SampleSummary) -> dict[str, Any]:
        family, estimate = on_host(fitted_sieve(fit))
        f_statistic, partial_r2 = np.asarray(fit._state.found["strength"], float)
        return {
            "variable": list(fit.layout.instrumented),
            "f_statistic": f_statistic,
            "partial_r2": partial_r2,
            "exogeneity_p_value": exogeneity_p_values(family, estimate, sample.n_clusters),
            "scale": ["log" if one else "level" for one in np.asarray(fit._state.found["in_logs"])],
        }

    def keywords(self, fit: Fit) -> Keywords:
        link = fitted_sieve(fit)[0].link
        names = fit.layout.column_names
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

    def alternatives(self, fit: Fit) -> dict[str, Keywords]:
        return {
            f"{kind} link": {"link": kind}
            for kind in _LINKS
            if kind != fitted_sieve(fit)[0].link.kind
        }

    def influences(self, fit: Fit, data: Data, plan: Plan) -> Array:
        family, estimate = on_host(fitted_sieve(fit))
        likelihood = likelihood_of(data, family, plan, estimate.scaling)
        ways = [(data.unit, max_units(data))]
        ways += [] if data.two_way is None else [(data.two_way[:, 0], data.max_two_way)]
        slopes = first_stage_jacobian(likelihood, estimate.parameters)
        scores = np.vstack(
            [scores_by_group(likelihood, estimate.parameters, slopes, *way) for way in ways]
        )
        return matmul(
            scores,
            np.linalg.solve(estimate.information.astype(float), ratio_jacobian(family, estimate).T),
        )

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
        size = family.size
        columns = len(model.layout.column_names)
        shapes = {"parameters": (size,), "centre": (columns,), "scale": (columns,), "steps": ()}
        shapes |= dict.fromkeys(
            ("information", "root", "overlap_root", "gradient_root"), (size, size)
        )
        if "found.rival" in arrays:
            shapes |= {"rival": (size,), "rival_weight": ()}
        shapes |= {
            name: (size,) for name in ("spread_bias", "logistic_move") if f"found.{name}" in arrays
        }
        if "found.stretch" in arrays:
            shapes |= {"stretch": (columns, columns), "mean": (columns,)}
        for name, shape in (shapes | {"covariance": (family.n_features,) * 2}).items():
            require_shape(name, arrays[f"found.{name}"], shape)
        return family

    def profiles(
        self, fit: Fit, data: Data, grids: dict[int, Array], plan: Plan
    ) -> dict[int, Array]:
        family, estimate = on_host(fitted_sieve(fit))
        likelihood = likelihood_of(data, family, plan, estimate.scaling)

        def value_at(at: int, value: float) -> float:
            coef = put(fit.coef, at, value)
            moved = family.with_coefficients(estimate.parameters, estimate.scaling, coef)
            return float(data.moments.mean_weight) * value_and_gradient(likelihood, moved)[0]

        return {
            at: jnp.asarray(np.array([value_at(at, value) for value in np.asarray(grid)]))
            for at, grid in grids.items()
        }


def _biased_by_spread(fit: Fit) -> list[str]:
    family, estimate = on_host(fitted_sieve(fit))
    if estimate.spread_bias is None:
        return []
    jacobian = ratio_jacobian(family, estimate)
    errors = np.linalg.norm(jacobian @ estimate.root, axis=1)
    return np.array(fit.names)[abs(jacobian @ estimate.spread_bias) > errors].tolist()


def _sensitivity(family: Sieve, estimate: Estimate) -> str:
    columns = list(family.link.sensitivity)
    names = family.link.model.layout.column_names
    own = slice(-len(columns), None)
    scale = estimate.scaling.scale[columns]
    slopes = estimate.parameters[own] / scale
    errors = np.linalg.norm(estimate.root[own], axis=1) / scale
    listed = (
        f"{names[at]}: {b:.3g} (standard error {e:.2g})"
        for at, b, e in zip(columns, slopes, errors, strict=True)
    )
    return f"{', '.join(listed)}; slopes of the logarithm of the price's coefficient"
