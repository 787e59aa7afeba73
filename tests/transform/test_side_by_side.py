"""Several series at the same nodes, as the classes of a model are."""

import dense
import numpy as np
import pytest

import anova_gpu as ag
from anova_gpu.backends import download
from anova_gpu.transform.nodes import place_nodes
from anova_gpu.transform.operator import Operator
from anova_gpu.transform.side_by_side import SideBySide

TERMS = [
    ag.Terms({(0,): 9, (0, 1): (5, 12), (0, 1, 2, 3): 2}),
    ag.Terms({(2,): 4}),
    ag.Terms({(3,): 30, (1, 2): (7, 3)}),
    ag.Terms({(0, 1): 6, (1, 2, 3): 3}),
]
WAYS = {
    "direct": [("direct", 1e-10)] * 4,
    "gridded": [("grid", 1e-10)] * 4,
    "mixed": [("grid", 1e-10), ("direct", 1e-10), ("grid", 1e-2), ("grid", 1e-10)],
}


def side_by_side(rng, nodes, ways, all_terms=TERMS):
    columns = [np.union1d([0], rng.choice(terms.size, terms.size)) for terms in all_terms]
    return columns, SideBySide(
        [
            Operator(nodes, terms, *way, columns=own)
            for terms, way, own in zip(all_terms, ways, columns, strict=True)
        ]
    )


@pytest.mark.parametrize("way", WAYS)
def test_each_series_has_its_own_values_and_sums(device, rng, way):
    X, values, weights = rng.random((70, 4)), rng.normal(size=(4, 70)), rng.random(70)
    nodes = place_nodes(X, "cos", device)
    with (backend := nodes.backend).activate():
        columns, joint = side_by_side(rng, nodes, WAYS[way])
        coefficients = [rng.normal(size=len(own)) for own in columns]
        found = backend.to_host(joint.forward(coefficients))
        queued = joint.pull_back(backend.asarray(values), backend.asarray(weights))
        sums = joint.by_operator(download(backend, *queued))
    for k, (_, accuracy) in enumerate(WAYS[way]):
        F = dense.matrix(X, TERMS[k])[:, columns[k]]
        assert dense.relative_error(found[k], F @ coefficients[k]) < 3 * accuracy
        assert dense.relative_error(sums[k], (weights * values[k]) @ F) < 3 * accuracy


@pytest.mark.parametrize("method", ["direct", "grid"])
def test_more_series_take_no_more_launches(emulated, rng, method):
    nodes = place_nodes(rng.random((40, 4)), "cos", "cuda")

    def cost(count):
        columns, joint = side_by_side(rng, nodes, [(method, 1e-2)] * count, TERMS[:1] * count)
        emulated.counts.clear()
        emulated.launches.clear()
        joint.pull_back(joint.forward([np.ones(len(own)) for own in columns]), None)
        return len(emulated.launches), emulated.counts["operations"], emulated.counts["uploads"]

    assert cost(2) == cost(7)
