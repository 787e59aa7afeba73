import itertools

import numpy as np
import pytest
from scipy.stats import qmc

from anova_gpu.backends import CPU
from anova_gpu.features.encoder import VALUE, Variable
from anova_gpu.model.centring import Series
from anova_gpu.sensitivity import integrals
from anova_gpu.series.terms import Terms
from anova_gpu.transform.nodes import Nodes

# The first two variables belong to one column, as a curve and its steps do.
VARIABLES = [Variable(column, VALUE, (0, 1), (0, 1), 0.5, 9) for column in (0, 0, 1)]
TERMS = Terms({(0,): 6, (1,): 3, (2,): 4, (0, 1): (3, 2), (0, 2): (4, 5), (0, 1, 2): (2, 3, 3)})


def angles_at(first, second):
    return [np.pi * first**2, np.pi * (first > 0.25) / 3, 1 + second]


def dense_variances(coefficients):
    """By the definition, on a full grid."""
    middles = (np.arange(800) + 0.5) / 800
    angles, values = angles_at(middles[:, None], middles[None]), np.zeros((800, 800))
    for term, widths in TERMS.items():
        frequencies = itertools.product(*(range(1, width) for width in widths))
        for own, ks in zip(coefficients[TERMS.slice(term)], frequencies, strict=True):
            for variable, k in zip(term, ks, strict=True):
                own = own * np.sqrt(2) * np.cos(k * angles[variable])
            values += own
    first, second = values.mean(axis=1).var(), values.mean(axis=0).var()
    return {(0,): first, (1,): second, (0, 1): values.var() - first - second}


@pytest.mark.parametrize(("most", "error"), [(512, 1e-4), (3, 2e-2)], ids=["exact", "averaged"])
def test_variances_match_the_definition(most, error, rng, monkeypatch):
    monkeypatch.setattr(integrals, "_MOST_FUNCTIONS", most)
    chances = (np.floor(qmc.Sobol(2, seed=0).random(2**13).T * 2**13) + 0.5) / 2**13
    points = Nodes(CPU, np.array(angles_at(*chances)), ("cos",) * 3)
    batch = rng.normal(size=(TERMS.size, 2))
    found = integrals.independent_variances(Series(TERMS, batch), VARIABLES, points)
    for number, coefficients in enumerate(batch.T):
        own = {columns: variances[number] for columns, variances in found.items()}
        assert own == pytest.approx(dense_variances(coefficients), rel=error)
