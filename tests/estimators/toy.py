"""A whole estimator in one file: a linear probability model of each good's purchase."""

import numpy as np

from bundlejax.data.resampling import unit_counts
from bundlejax.estimators.base.fit import make_fit
from bundlejax.estimators.base.interface import Description
from bundlejax.estimators.base.refits import Refit, Replicates, Resampling
from bundlejax.estimators.base.settings import make_settings
from bundlejax.execution.plan import Plan
from bundlejax.execution.replicates import Workload


def least_squares(data, weight):
    """The constant and the slopes, which the goods share."""
    x = np.vstack([data.high[:, columns] for columns in map(list, data.layout.index_columns)])
    y, root = np.r_[data.choice & 1, data.choice >> 1], np.tile(np.sqrt(weight), 2)
    return np.linalg.lstsq(np.c_[root, root[:, None] * x], root * y)[0].astype(np.float32)


def ratios(parameters):
    return parameters[..., 1:] / np.abs(parameters[..., 1:2])


class Toy:
    name, title = "toy", "Linear probabilities"

    def settings(self, data, **options):
        return make_settings(data, self.name, **options)

    def fit(self, data, settings, resources):
        found = least_squares(data, data.weight)
        return make_fit(data, settings, ratios(found), np.zeros(1), np.int32(0), {"line": found})

    def refits(self, data, settings):
        def start(fit, data, job):
            def replicates(numbers):
                weights = unit_counts(job.key_data, numbers, data)[:, data.unit] * data.weight
                found = np.stack([least_squares(data, weight) for weight in np.asarray(weights)])
                return Replicates(ratios(found), np.zeros(len(found), np.int32), found)

            return Resampling(replicates)

        return {"global": Refit(lambda *_: Workload(Plan(1, 10**6, 16, False), 1, 1), start)}

    def describe(self, fit, sample):
        return Description([("Constant", f"{fit._state.found['line'][0]:.2f}")])

    def choice_model(self, fit, data):
        return IndependentGoods(np.asarray(fit._state.found["line"], float))


class IndependentGoods:
    def __init__(self, parameters):
        self.parameters = parameters

    def probabilities(self, situations, parameters):
        a, b = (parameters[0] + x @ parameters[1:] for x in np.split(situations.regressors, 2, 1))
        return np.c_[(1 - a) * (1 - b), a * (1 - b), (1 - a) * b, a * b]

    def slopes(self, situations, outcomes):
        def means(parameters):
            return self.probabilities(situations, parameters) @ outcomes.T

        steps = np.eye(len(self.parameters))  # Central differences of a quadratic are exact.
        return (
            np.stack(
                [means(self.parameters + one) - means(self.parameters - one) for one in steps], -1
            )
            / 2
        )
