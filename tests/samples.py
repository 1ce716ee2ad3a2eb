"""Small data sets. Their shapes repeat, so that the tests share compiled code."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from oracle import choices

import bundlejax as bj
from bundlejax.data.design import unit_counts

N, AGENTS, PERIODS = 120, 150, 3
PAPER = {"tuning": "paper", "bounds": (-5, 5)}
KINDS = ("smooth", "ties", "repeated", "integers")
THREE_GOOD_BUNDLES = ((0, 1), (1, 2), (0, 1, 2))


def logit_probabilities(x, w, s, beta, gammas, rho):
    """Choice probabilities under Gumbel errors on the choices, which rise with their indices."""
    alone = x @ beta + s @ np.transpose(rho)
    utility = alone @ np.transpose(choices(x.shape[-2]))
    for bundle, values in w.items():
        inside = [all(d[good] for good in bundle) for d in choices(x.shape[-2])]
        utility = utility + (values @ gammas[bundle])[..., None] * inside
    odds = np.exp(utility - utility.max(-1, keepdims=True))
    return odds / odds.sum(-1, keepdims=True)


def arrays(seed=0, *, panel=False, kind="smooth", goods=2, k=2, n=None):
    """Keywords for `from_arrays`, with beta (-1, 0.7, ...), gamma (1, 0.7, ...) and rho 0.5."""
    rng = np.random.default_rng(seed)
    lead = (n or AGENTS, PERIODS) if panel else (n or N,)
    bundles = THREE_GOOD_BUNDLES if goods == 3 else ((0, 1),)

    def regressors(*shape):
        if kind == "integers":
            return rng.integers(-1, 2, (*lead, *shape)).astype(float)
        values = 1.5 * rng.normal(size=(*lead, *shape))
        return np.round(values, 1) if kind == "ties" else values

    x, w, s = regressors(goods, k), {bundle: regressors(k) for bundle in bundles}, regressors(1)
    if kind in ("smooth", "repeated") and k > 1:
        x[..., 1] = x[..., 1] > 0.5
    slopes = np.r_[1, [0.7] * (k - 1)]
    p = logit_probabilities(
        x, w, s, slopes * np.r_[-1, [1] * (k - 1)], dict.fromkeys(w, slopes), [[0.5]] * goods
    )
    choice = (rng.random((*lead, 1)) > p.cumsum(-1)[..., :-1]).sum(-1)
    drawn = {
        "y": np.array(choices(goods))[choice],
        "x": x,
        "w": w if goods > 2 else w[0, 1],
        "s": s,
    }
    return take(drawn, rng.integers(lead[0] // 2, size=lead[0])) if kind == "repeated" else drawn


def take(drawn, rows):
    return {
        name: take(values, rows) if isinstance(values, dict) else values[rows]
        for name, values in drawn.items()
    }


def dataset(seed=0, **options):
    return bj.from_arrays(**arrays(seed, **options))


def rank_fit(data, **options):
    return (bj.max_score if data.is_panel else bj.mrc)(data, **(PAPER | options))


MODEL = {
    "goods": ["1", "2"],
    "y": "y",
    "x": "log(price) + display",
    "w": "season + habit",
    "s": "income",
}
PANEL = MODEL | {"id": "id", "time": "week"}


def wide_frame(seed=0, panel=False, n=None):
    drawn = arrays(seed, panel=panel, n=n)
    y, x, w, s = (v.reshape(-1, *v.shape[1 + panel :]) for v in drawn.values())
    agent, period = np.divmod(np.arange(len(y)), PERIODS if panel else 1)
    columns = {"id": agent, "week": period, "season": w[:, 0], "habit": w[:, 1], "income": s[:, 0]}
    for good in (0, 1):
        own = {"y": y[:, good], "price": np.exp(x[:, good, 0]), "display": x[:, good, 1]}
        columns |= {f"{name}{good + 1}": values for name, values in own.items()}
    return pd.DataFrame(columns)


def long_frame(wide):
    return pd.wide_to_long(wide, ["y", "price", "display"], ["id", "week"], "item").reset_index()


def assert_same_data(one, other):
    """Equal stored rows give equal estimates and equal resamples."""
    for name in ("choice", "regressors", "discrete", "weight", "unit", "history_start"):
        np.testing.assert_array_equal(getattr(one, name), getattr(other, name), err_msg=name)


def awkward(panel, **design):
    """With an outlier and correlated regressors, on which the releases' defaults differ."""
    drawn = arrays(9, panel=panel)
    drawn["w"][..., 0] += 2 * drawn["s"][..., 0]
    drawn["w"][5, ..., 1] *= 60
    return bj.from_arrays(**{name: np.round(values, 3) for name, values in drawn.items()}, **design)


KEY = jax.random.key(7)


def counts_by_input_agent(data, replicates=16):
    counts = np.asarray(unit_counts(jax.random.key_data(KEY), jnp.arange(replicates), data))
    by_agent = np.zeros((replicates, data.n_agents), int)
    used = np.asarray(data.weight) != 0
    by_agent[:, np.asarray(data.origin)[used, 1]] = counts[:, np.asarray(data.unit)[used]]
    return by_agent


def market_frame(n=1500, seed=0):
    """Two goods, whose prices richer households mind less."""
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"income": rng.uniform(1, 3, n), "store": rng.integers(30, size=n)})
    frame["plan"], frame["weight"] = rng.choice(["low", "mid", "top"], n), rng.uniform(0.5, 2, n)
    for good in "ab":
        price = frame[f"price_{good}"] = rng.uniform(1, 3, n)
        size = frame[f"size_{good}"] = rng.uniform(0.1, 2, n)
        utility = 2.5 - 2.5 * price + 0.5 * price * frame.income + 0.6 * size - 0.2 * frame.income
        frame[f"y_{good}"] = 1 * (utility + rng.logistic(size=n) > 0)
    return frame


def as_long(frame):
    stems = [name[:-2] for name in frame if name.endswith("_a")]
    wide = frame.rename_axis("id").reset_index()
    return pd.wide_to_long(wide, stems, "id", "good", sep="_", suffix="[ab]").reset_index()


def logit_results(frame, x="price + size", replicates=99, **model):
    data = bj.from_frame(frame, ["a", "b"], x=x, **model)
    return bj.estimate(data, "sieve", replicates, link="logit")


SURVEY_MODEL = {"link": "logit", "money": "price", "sensitivity": "income", "interval": "robust"}


def survey():
    frame = market_frame().round(3)
    frame = frame.assign(n=1 + frame.store % 3, shown=(frame.y_a & frame.y_b) | frame.store % 2)
    menus = {"counts": "n", "offered": {"a+b": "shown"}}
    return bj.from_frame(frame, ["a", "b"], x="price + size", s="income", **menus)


def of_widths(in_x, in_w, panel):
    """With these numbers of regressors in X and in W."""
    drawn = arrays(11, panel=panel, k=3)
    drawn |= {"x": drawn["x"][..., :in_x], "w": drawn["w"][..., :in_w]}
    return bj.from_arrays(**{name: np.round(values, 3) for name, values in drawn.items()})


FIXTURES = Path(__file__).parent / "fixtures"
