"""Studies with features drawn at random, from shoppers who maximise utility."""

import dataclasses

import numpy as np
import pandas as pd

import bundlejax as bj

FEATURES = (
    *("long", "panel", "weights", "clusters", "instruments", "available", "money", "numbered"),
    *("counts", "offered", "sensitivity", "trait"),
)


@dataclasses.dataclass(frozen=True)
class Study:
    wide: pd.DataFrame
    goods: list
    has: frozenset
    x: str = "price + size"
    is_labelled: bool = False  # its outcome is one column

    @property
    def prices(self):
        return [f"price_{good}" for good in self.goods]

    @property
    def bundle(self):
        return "+".join(sorted(map(str, self.goods))[:2])

    def frame(self, wide=None):
        """In the study's own layout."""
        wide = self.wide if wide is None else wide
        bought = wide[[f"y_{good}" for good in self.goods]].to_numpy(bool)
        labels = [", ".join(map(str, np.array(self.goods)[row])) or "None" for row in bought]
        wide = wide.assign(choice=labels) if self.is_labelled else wide
        if "long" not in self.has:
            return wide
        stems = ["price", "size", "cost", "on", "y"]
        shared = wide.drop(columns=[f"{stem}_{good}" for stem in stems for good in self.goods])
        parts = [
            shared.assign(good=good, **{s: wide[f"{s}_{good}"] for s in stems})
            for good in self.goods
        ]
        return pd.concat(parts, ignore_index=True)

    def data(self):
        given = {
            "long": {"good": "good", "id": "id"},
            "panel": {"id": "id", "time": "week"},
            "weights": {"weights": "weight"},
            "clusters": {"cluster": "store"},
            "instruments": {"instruments": {"price": "cost"}},
            "available": {"available": "on"},
            "counts": {"counts": "n"},
            "offered": {"offered": {self.bundle: "shown", "none": "may_decline"}},
        }
        options = {
            name: value for feature in self.has for name, value in given.get(feature, {}).items()
        }
        s = "income + age" if "trait" in self.has else "income"
        y = "choice" if self.is_labelled else "y"
        return bj.from_frame(self.frame(), self.goods, y, self.x, s=s, **options)

    def results(self):
        options = {"money": "price"} if "money" in self.has else {}
        options |= {"sensitivity": "income"} if {"money", "sensitivity"} <= self.has else {}
        return bj.estimate(self.data(), "sieve", 199, link="logit", progress=False, **options)

    def changed(self, **changes):
        return dataclasses.replace(self, **changes)

    def shares(self, results, wide=None):
        """The weighted mean of `predict`, for each choice."""
        frame = self.frame(wide)
        weight = np.prod(
            [
                frame[name]
                for name, key in (("weight", "weights"), ("n", "counts"))
                if key in self.has
            ],
            0,
        )
        return results.predict(frame).apply(np.average, weights=weight * np.ones(len(frame)))


def draw_study(seed, n=900, features=FEATURES):
    rng = np.random.default_rng(seed)
    has = frozenset(name for name in features if rng.random() < (0.7 if name == "money" else 0.4))
    count, periods = rng.choice([2, 2, 3, 4]), 3 if "panel" in has else 1
    goods = [1, 2, 3, 4][:count] if "numbered" in has else list("abcd")[:count]
    agent = np.arange(n) // periods
    wide = pd.DataFrame({"id": agent, "week": np.arange(n) % periods, "store": agent % 30})
    by_agent = {
        "weight": rng.lognormal(0, 0.4, n),
        "n": rng.integers(1, 4, n),
        "age": rng.normal(size=n),
    }
    wide = wide.assign(
        income=rng.normal(size=n), **{name: v[agent] for name, v in by_agent.items()}
    )
    wide["shown"], wide["may_decline"] = rng.random((2, n)) < (0.7 if "offered" in has else 1)

    cost, shock, size = (
        rng.uniform(0, 1.5, (n, count)),
        rng.normal(size=(n, count)),
        rng.exponential(size=(n, count)),
    )
    price = (1.2 + cost + 0.25 * shock).clip(0.3)
    on = rng.random((n, count)) < (0.8 if "available" in has else 1)
    wide["may_decline"] |= ~on.any(1)
    own = (
        2.5
        - 1.5 * price
        + 0.5 * size
        + 0.4 * wide[["income"]].to_numpy()
        + 0.5 * shock * ("instruments" in has)
    )
    bought = np.arange(2**count)[:, None] >> np.arange(count) & 1
    utility = own @ bought.T + 0.3 * (bought.sum(1) > 1) + rng.gumbel(size=(n, 2**count))
    utility[(~on @ bought.T) > 0] = utility[~wide.shown, 3] = utility[
        ~wide.may_decline, 0
    ] = -np.inf
    columns = {
        "price": np.where(on, price, np.nan),
        "size": size,
        "cost": cost,
        "on": on,
        "y": bought[utility.argmax(1)],
    }
    for stem, values in columns.items():
        wide[[f"{stem}_{good}" for good in goods]] = values
    return Study(wide, goods, has)
