"""Models whose shape is drawn at random, with samples from them.

`BUNDLEJAX_EXAMPLES=30` draws 30 times as many.
"""

import dataclasses
import itertools
import os

import numpy as np
import oracle
import pandas as pd

import bundlejax as bj

EXAMPLES = int(os.environ.get("BUNDLEJAX_EXAMPLES", 1))
FEATURES = ("three goods", "own", "w", "s", "unbalanced", "dummies", "rare", "weights", "clusters")
PERIODS = 4


def numbers(count):
    """Of the shapes that a test draws."""
    return range(count * EXAMPLES)


@dataclasses.dataclass(frozen=True)
class Shape:
    has: frozenset
    is_panel: bool
    widths: dict  # of each index, by its goods
    s_width: int
    seed: tuple

    @property
    def n_goods(self):
        return 3 if "three goods" in self.has else 2

    @property
    def n_columns(self):
        return sum(self.widths.values()) + self.s_width

    @property
    def blocks(self):
        """The indices that share each vector of coefficients, in the order of `Fit.coef`."""
        singles = [goods for goods in self.widths if len(goods) == 1]
        betas = [[goods] for goods in singles] if "own" in self.has else [singles]
        return betas + [[goods] for goods in self.widths if len(goods) > 1]

    @property
    def places(self):
        """Of each index's coefficients in `Fit.coef`."""
        ends = np.cumsum([self.widths[block[0]] for block in self.blocks])
        return {
            goods: np.arange(end - self.widths[goods], end)
            for block, end in zip(self.blocks, ends, strict=True)
            for goods in block
        }

    def by_index(self, coef):
        return {goods: np.asarray(coef, float)[at] for goods, at in self.places.items()}

    def draw(self, n, least_switches=3):
        """A sample of `n` agents, in which each index's outcome switches within matched pairs."""
        attempts = (_sample(self, n, attempt) for attempt in range(500))
        return next(sample for sample in attempts if sample.is_informative(least_switches))


def draw_shape(number, name, *, panel=None, widest=4):
    """Two consecutive shapes have opposite features, so even a few of them cover all."""
    salt = tuple(name.encode())
    coins = np.random.default_rng([number // 2, *salt]).random(len(FEATURES) + 1) < 0.5
    *present, is_panel = coins ^ bool(number % 2)
    has = set(itertools.compress(FEATURES, present))
    rng = np.random.default_rng([number, 1, *salt])
    # Most studies have a W, and it is there that widths differ.
    has |= {"w"} if rng.random() < 0.5 else set()
    goods = [(0,), (1,), (2,)] if "three goods" in has else [(0,), (1,)]
    sizes = rng.integers(1, widest + 1, len(goods) if "own" in has else 1)
    widths = dict(zip(goods, itertools.cycle(sizes.tolist())))
    if "w" in has:
        bundles = [(0, 1), (1, 2), (0, 1, 2)] if "three goods" in has else [(0, 1)]
        for at in sorted(rng.permutation(len(bundles))[: rng.integers(1, 3)]):
            widths[bundles[at]] = int(rng.integers(1, widest + 1))
    s_width = int(rng.integers(1, 3)) if "s" in has else 0
    is_panel = bool(is_panel) if panel is None else panel
    return Shape(frozenset(has), is_panel, widths, s_width, (number, *salt))


def rank_tuning(shape):
    """The default, unless so much is matched that a small sample would have no close pairs."""
    return bj.Tuning() if shape.n_columns <= 8 else bj.Tuning(order=2, bandwidth=2.5)


@dataclasses.dataclass(frozen=True)
class Sample:
    shape: Shape
    y: np.ndarray
    regressors: dict  # of each index
    s: np.ndarray
    observed: np.ndarray | None
    weights: np.ndarray | None
    cluster: np.ndarray | None
    truth: np.ndarray  # beta, gamma, and each good's rho
    probabilities: np.ndarray  # of the choices, given the fixed effects

    @property
    def arrays(self):
        x = {goods[0]: values for goods, values in self.regressors.items() if len(goods) == 1}
        w = {goods: values for goods, values in self.regressors.items() if len(goods) > 1}
        return {
            "y": self.y,
            "x": x if "own" in self.shape.has else np.stack(list(x.values()), -2),
            "w": w or None,
            "s": self.s if self.shape.s_width else None,
            "observed": self.observed,
            "weights": self.weights,
        }

    def data(self):
        return bj.from_arrays(**self.arrays, cluster=self.cluster)

    def literal(self, multipliers=1):
        """For the oracle, with these factors on the agents' weights."""
        weights = np.ones(len(self.y)) if self.weights is None else self.weights
        return oracle.sample(**self.arrays | {"weights": weights * multipliers})

    def is_informative(self, least_switches):
        if not self.shape.is_panel and len(self.y) > 500:  # Its pairs would be too many to list.
            bought = (self.y[:, list(goods)].all(1).sum() for goods in self.regressors)
            return min(bought) >= least_switches
        literal = self.literal()
        first, second = literal.first, literal.second
        columns = np.hstack([*oracle.regressors_by_index(literal).values(), literal.s])
        changes = columns[first] - columns[second]
        is_matched = ~changes[:, np.isin(columns, (0, 1)).all(0)].any(1)
        outcomes = (literal.y[:, list(goods)].prod(1) for goods in self.regressors)
        return np.linalg.matrix_rank(changes) == changes.shape[1] and all(
            (is_matched & (bought[first] != bought[second])).sum() >= least_switches
            for bought in outcomes
        )

    def frame(self):
        """A row for each occasion, with goods a, b and c."""
        lead = self.y.shape[:-1]
        agent, week = np.indices((lead[0], PERIODS if self.shape.is_panel else 1))
        columns = {"id": agent, "week": week}
        for name, values in (("weight", self.weights), ("store", self.cluster)):
            columns |= {} if values is None else {name: values[agent]}
        for good in range(self.shape.n_goods):
            columns[f"y_{'abc'[good]}"] = self.y[..., good]
        for goods, values in self.regressors.items():
            for at in range(values.shape[-1]):
                columns[column_name(goods, at)] = values[..., at]
        columns |= {f"s{at}": self.s[..., at] for at in range(self.shape.s_width)}
        frame = pd.DataFrame({name: values.ravel() for name, values in columns.items()})
        return frame if self.observed is None else frame[self.observed.ravel()]


def column_name(goods, at):
    letters = "".join("abc"[good] for good in goods)
    return f"x{at}_{letters}" if len(goods) == 1 else f"w{letters}{at}"


def _sample(shape, n, attempt):
    rng = np.random.default_rng([*shape.seed, attempt])
    lead = (n, PERIODS) if shape.is_panel else (n,)

    def kinds(width):
        drawn = list(rng.choice(["normal", "skewed"], width))
        has_dummy = "dummies" in shape.has and width > 1
        return [*drawn[:-1], "dummy"] if has_dummy else drawn

    def columns(kinds):
        values = rng.normal(size=(*lead, len(kinds)))
        values = np.where(np.equal(kinds, "skewed"), 1.5 * np.exp(0.6 * values) - 1.8, values)
        # These are exact in single precision, so the oracle sees what the library does.
        values = np.round(4096 * values) / 4096
        return np.where(np.equal(kinds, "dummy"), values > 0.9, values)

    regressors, truth = {}, []
    for block in shape.blocks:
        width = shape.widths[block[0]]
        own = kinds(width)
        regressors |= {goods: columns(own) for goods in block}
        truth += list(rng.choice([-1, 1], width) * np.r_[1, rng.uniform(0.3, 0.9, width - 1)])
    s = columns(kinds(2)[: shape.s_width]) if shape.s_width else np.zeros((*lead, 0))
    rho = rng.uniform(-0.5, 0.5, (shape.n_goods, shape.s_width))

    choices = np.array(oracle.choices(shape.n_goods))
    alone = s @ rho.T - (2 if "rare" in shape.has else 0)
    if shape.is_panel:
        alone = alone + 0.5 * regressors[0,][..., :1].mean(1, keepdims=True)
    utility = alone @ choices.T + 0.3 * (choices.sum(1) > 1)
    for goods, coef in shape.by_index(truth).items():
        utility = utility + (regressors[goods] @ coef)[..., None] * choices[:, goods].all(1)
    odds = np.exp(1.5 * (utility - utility.max(-1, keepdims=True)))
    y = choices[(1.5 * utility + rng.gumbel(size=utility.shape)).argmax(-1)]

    observed = None
    if shape.is_panel and "unbalanced" in shape.has:
        observed = rng.random(lead).argsort(1) < rng.integers(1, PERIODS + 1, (n, 1))
    return Sample(
        shape=shape,
        y=y,
        regressors=regressors,
        s=s,
        observed=observed,
        weights=rng.integers(2, 13, n) / 4 if "weights" in shape.has else None,
        cluster=rng.integers(max(n // 3, 12), size=n) if "clusters" in shape.has else None,
        truth=np.r_[truth, rho.ravel()],
        probabilities=odds / odds.sum(-1, keepdims=True),
    )


def _agreement(row):
    return row["weight"] * (2 * row["y"] - 1), row["x"]


def _ranks(one, other):
    return one["weight"] * other["weight"] * (one["y"] - other["y"]), one["x"] - other["x"]


@dataclasses.dataclass(frozen=True)
class Rows:
    """A user's own score, over the first good's outcome and regressors."""

    kind: str  # "rows", "pairs" or "within"
    rows: dict
    names: list
    agent: np.ndarray
    cluster: np.ndarray | None

    @staticmethod
    def of(kind, frame, terms=None):
        """`terms` are the stems of the regressors, by default all of them."""
        names = list(frame.filter(regex="x._a")) if terms is None else [f"{t}_a" for t in terms]
        x = frame[names]
        rows = {"y": frame.y_a, "x": x, "weight": frame.get("weight", np.ones(len(frame)))}
        cluster = frame.store.to_numpy() if "store" in frame else None
        rows = {name: np.asarray(values, float) for name, values in rows.items()}
        return Rows(kind, rows, names, frame.id.to_numpy(), cluster)

    def score(self):
        if self.kind == "rows":
            return bj.sum_over_rows(_agreement, self.rows, self.names, self.cluster)
        within = self.agent if self.kind == "within" else None
        return bj.sum_over_pairs(_ranks, self.rows, self.names, self.cluster, within)

    def terms(self):
        """For the oracle."""
        if self.kind == "rows":
            return _agreement(self.rows)
        first, second = np.triu_indices(len(self.agent), 1)
        is_kept = (self.agent[first] == self.agent[second]) | (self.kind == "pairs")
        sides = (first[is_kept], second[is_kept])
        return _ranks(*({name: v[side] for name, v in self.rows.items()} for side in sides))
