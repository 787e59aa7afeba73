"""The posterior standard deviation of a centred term.

The term is linear in the coefficients. Each basis function enters it with its factors in the term's
columns less their means, and with the means of its other factors.
"""

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from anova_gpu.backends import CPU
from anova_gpu.bayes.core import columns_in
from anova_gpu.features.encoder import LABEL, columns_of
from anova_gpu.model.centring import factors
from anova_gpu.model.predictor import Predictor
from anova_gpu.series.terms import Term, term_starts, unchecked_terms
from anova_gpu.transform.direct import DirectEngine
from anova_gpu.transform.nodes import Nodes
from anova_gpu.uncertainty.spreads import INTERVAL_90

_BLOCK_VALUES = 2**22


def effect_spreads(predictor: Predictor, columns: Term, axes: Sequence[np.ndarray]) -> np.ndarray:
    """Compute it on the grid of these codes, with an axis for each column."""
    uncertainty = predictor.uncertainty
    if tuple(sorted(columns)) not in predictor.spreads:  # one so small could have been missed
        return np.full(tuple(map(len, axes)), uncertainty.luck / INTERVAL_90)
    nodes = {c: predictor.nodes_at((c,), [codes]) for c, codes in zip(columns, axes, strict=True)}
    spreads = _core_spreads(predictor, nodes)
    if len(uncertainty.fringe):
        spreads = np.hypot(spreads, _fringe_spreads(predictor, nodes))
    elif len(columns) == 1:  # as in the older formats
        spreads = np.hypot(spreads, uncertainty.label_spread(columns[0], axes[0]))
    return spreads * uncertainty.caution


def _core_spreads(predictor: Predictor, nodes: dict[int, Nodes]) -> np.ndarray:
    terms, uncertainty = predictor.function.terms, predictor.uncertainty
    owners = np.searchsorted(term_starts(terms), uncertainty.columns, "right") - 1
    members = {
        term: rows
        for number, term in enumerate(terms)
        if nodes.keys() <= set(columns_of(term, predictor.encoder.variables))
        and len(rows := np.flatnonzero(owners == number))
    }
    shape = tuple(map(len, nodes.values()))
    if not members:
        return np.zeros(shape)
    rows = np.concatenate(list(members.values()))
    scaled = np.zeros((len(owners), len(rows)))
    scaled[rows, np.arange(len(rows))] = uncertainty.scale[rows] / uncertainty.unit
    root = linalg.qr(CPU.solve_triangular(uncertainty.factor(CPU), scaled), mode="r")[0]
    root, squares = root[: len(rows)], np.empty(int(np.prod(shape)))
    step = _BLOCK_VALUES // len(rows) + 1
    for start in range(0, len(squares), step):
        numbers = np.arange(start, min(start + step, len(squares)))
        places = zip(nodes.items(), np.unravel_index(numbers, shape), strict=True)
        some = {column: along.take(chosen) for (column, along), chosen in places}
        block = np.vstack([_centred_basis(predictor, *member, some) for member in members.items()])
        squares[numbers] = np.sum((root @ block) ** 2, axis=0)
    return np.sqrt(squares).reshape(shape) * uncertainty.unit


def _centred_basis(
    predictor: Predictor, term: Term, rows: np.ndarray, nodes: dict[int, Nodes]
) -> np.ndarray:
    """Give (rows of the core, nodes), for rows that belong to this term."""
    terms, variables, means = predictor.function.terms, predictor.encoder.variables, predictor.means
    places = predictor.uncertainty.columns[rows] - terms.slice(term).start
    index = dict(zip(term, np.unravel_index(places, [n - 1 for n in terms[term]]), strict=True))
    product = np.ones((len(rows), 1))
    for factor in factors(term, variables):
        functions = columns_in(means.terms, {factor: np.column_stack([index[v] for v in factor])})
        values = means.coefficients[functions[1:], None]
        if (along := nodes.get(variables[factor[0]].column)) is not None:
            distinct, copies = np.unique(functions[1:], return_inverse=True)
            block = DirectEngine(along, means.terms, distinct).block(0, len(along))
            values = block[copies] - values
        product = product * values
    return product


def _fringe_spreads(predictor: Predictor, nodes: dict[int, Nodes]) -> np.ndarray:
    """Compute the part of the term's own coefficients outside the core, which are independent."""
    terms, variables = predictor.function.terms, predictor.encoder.variables
    uncertainty, squares = predictor.uncertainty, np.zeros(tuple(map(len, nodes.values())))
    for term in terms:
        columns = [variables[v].column for v in term]
        if sorted(columns) != sorted(nodes):
            continue
        shape = [n - 1 for n in terms[term]]
        variances = uncertainty.fringe[terms.slice(term)].astype(float).reshape(shape) ** 2
        for variable, column, count in zip(term, columns, shape, strict=True):
            variances = (_squared_basis(predictor, variable, count, nodes[column]) @ variances).T
        squares += variances.transpose([columns.index(column) for column in nodes])
    return np.sqrt(squares) * uncertainty.scale[0]


def _squared_basis(
    predictor: Predictor, variable: int, count: int, nodes: Nodes
) -> np.ndarray | sparse.csr_array:
    """Give (nodes, functions). Levels outside the core are rare, so their means are left out."""
    if predictor.encoder.variables[variable].part == LABEL:
        levels = nodes.angles[variable].astype(int)
        rows = np.flatnonzero((levels >= 0) & (levels < count))
        return sparse.csr_array((np.ones(len(rows)), (rows, levels[rows])), (len(nodes), count))
    waves = DirectEngine(nodes, unchecked_terms({(variable,): (count + 1,)})).block(0, len(nodes))
    return (waves[1:].T - predictor.means.corner((variable,), [count])) ** 2
