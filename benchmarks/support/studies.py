"""Studies with known coefficients, on which no constant of the library was set."""

import numpy as np

import bundlejax as bj

OTHERS = np.array([0.8, -0.5, 0.6, 0.3])


def chosen(rng, utility, interaction):
    """`(..., J)` the best choice, where each pair of goods adds `interaction`."""
    count = utility.shape[-1]
    goods = np.arange(2**count)[:, None] >> np.arange(count) & 1
    pairs = goods.sum(1) * (goods.sum(1) - 1) / 2
    utility = utility + rng.logistic(size=utility.shape)
    return goods[(utility @ goods.T + interaction * pairs).argmax(-1)]


def regressors(rng, shape, count):
    """Two normals, a skewed one, a dummy and a normal, of which the last three are correlated."""
    z = rng.normal(size=(*shape, 5))
    z[..., 2:] = 0.8 * z[..., 2:] + 0.6 * rng.normal(size=(*shape, 1))
    z[..., 2], z[..., 3] = np.exp(0.6 * z[..., 2]) - 1.2, z[..., 3] > 0.5
    return z[..., :count]


def weak_scale(seed, n, count, first, periods=()):
    """The data and the true ratios, when the normalised regressor has the coefficient `first`."""
    rng, beta = np.random.default_rng(seed), np.r_[first, OTHERS[: count - 1]]
    x = regressors(rng, (n, *periods, 2), count)
    fixed_effect = 0.5 * x[..., 1].mean(1, keepdims=True) if periods else 0
    return bj.from_arrays(chosen(rng, x @ beta + fixed_effect, 0.5), x), beta[1:] / first


def skewed(seed, n):
    rng, beta = np.random.default_rng(seed), np.array([-1.5, 0.9, 0.6])
    shared = rng.normal(size=(n, 1))
    x = np.stack(
        [
            np.exp(0.5 * (0.8 * rng.normal(size=(n, 2)) + 0.6 * shared)) * 1.5,
            rng.exponential(size=(n, 2)),
            rng.random((n, 2)) < 0.25,
        ],
        -1,
    )
    return bj.from_arrays(chosen(rng, x @ beta + 0.5, 0.7), x), beta[1:] / 1.5


def unbalanced(seed, n):
    """Most agents are seen twice or three times, and a few up to ten times."""
    rng, beta = np.random.default_rng(seed), np.array([1.5, 0.9])
    x = np.stack([rng.normal(size=(n, 10, 2)), rng.gamma(3, 3**-0.5, (n, 10, 2))], -1)
    observed = np.arange(10) < 1 + np.minimum(rng.geometric(0.45, (n, 1)), 9)
    fixed_effect = 0.6 * x[:, :2, :, 0].mean(1, keepdims=True) + rng.normal(size=(n, 1, 2)) - 1.6
    y = chosen(rng, x @ beta + fixed_effect, 0.5)
    return bj.from_arrays(y, x, observed=observed), beta[1:] / 1.5


def three_goods(seed, n):
    rng, beta = np.random.default_rng(seed), np.array([1.5, 0.9])
    x = np.stack([rng.normal(size=(n, 3)), rng.uniform(-1.7, 1.7, (n, 3))], -1)
    return bj.from_arrays(chosen(rng, x @ beta - 0.5, 0.4), x), beta[1:] / 1.5


def long_tailed(seed, n):
    """A panel in which a tenth of the agents have most of the rows."""
    rng, beta = np.random.default_rng(seed), np.array([1.5, 0.9, -0.6])
    x = regressors(rng, (n, 30, 2), 3)
    observed = np.arange(30) < np.minimum(2 * rng.uniform(size=(n, 1)) ** -0.7, 30).astype(int)
    fixed_effect = 0.6 * x[:, :2, :, 0].mean(1, keepdims=True) + rng.normal(size=(n, 1, 2)) - 1
    y = chosen(rng, x @ beta + fixed_effect, 0.5)
    return bj.from_arrays(y, x, observed=observed), beta[1:] / 1.5


def three_with_w(seed, n):
    rng, beta, gamma = np.random.default_rng(seed), np.array([1.5, 0.9]), np.array([1.5, 0.75])
    x = np.stack([rng.normal(size=(n, 3)), rng.uniform(-1.7, 1.7, (n, 3))], -1)
    w = rng.normal(size=(n, 2))
    goods = np.arange(8)[:, None] >> np.arange(3) & 1
    u = (x @ beta - 0.5 + rng.logistic(size=(n, 3))) @ goods.T + np.outer(
        w @ gamma, goods[:, 0] * goods[:, 1]
    )
    return bj.from_arrays(goods[u.argmax(1)], x, {(0, 1): w}), np.array([0.6, 1.0, 0.5])


def halves(seed, n, clusters, shift, is_panel):
    """The data, each agent's half, and the true ratios in the first half.

    Clusters cut across the halves. Their agents share a shock, and a part of a regressor.
    """
    rng, beta, half = np.random.default_rng(seed), np.array([1.0, 0.8, -0.5]), np.arange(n) % 2
    periods, cluster = (2,) if is_panel else (), rng.integers(clusters or n, size=n)
    x = regressors(rng, (n, *periods, 2), 3)
    shared, shock = rng.normal(0, 0.5 if clusters else 0, (2, n, *periods, 2))[:, cluster]
    x[..., 1] += shared
    own = shift * half.reshape(-1, *(1,) * (x.ndim - 2)) * x[..., 1]
    y = chosen(rng, x @ beta + own + shock, 0.5)
    return bj.from_arrays(y, x, cluster=cluster if clusters else None), half, beta[1:]
