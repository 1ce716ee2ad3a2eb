"""A whole estimator in one file: a linear probability model for two goods with no W or S."""

import numpy as np

from bundlejax.estimators.base.fit import make_fit
from bundlejax.estimators.base.interface import Description, Estimator, Replicates
from bundlejax.execution.plan import Plan


def least_squares(data, weight):
    """The constant and the slopes, which the goods share."""
    x = np.vstack([data.regressors[:, columns] for columns in map(list, data.layout.index_columns)])
    y, root = np.r_[data.choice & 1, data.choice >> 1], np.tile(np.sqrt(weight), 2)
    return np.linalg.lstsq(np.c_[root, root[:, None] * x], root * y)[0].astype(np.float32)


def ratios(parameters):
    return parameters[..., 1:] / np.abs(parameters[..., 1:2])


class Toy(Estimator):
    name = "toy"
    title = "Linear probabilities"

    def plan(self, data, settings, resources, numbers_per_row=0):
        return Plan(1, 10**6, 16)

    def estimate(self, data, settings, plan):
        found = least_squares(data, data.weight)
        return make_fit(data, settings, ratios(found), np.zeros(1), np.int32(0), {"line": found})

    def global_refit(self, fit, data, batches):
        def refit(batch):
            weights = batch.weights[:, data.unit] * data.weight
            found = np.stack([least_squares(data, weight) for weight in weights])
            return Replicates(ratios(found), np.zeros(len(found), np.int32), found)

        return refit

    def describe(self, fit, sample):
        return Description([("Constant", f"{fit._state.found['line'][0]:.2f}")])
