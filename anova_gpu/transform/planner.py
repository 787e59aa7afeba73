"""The cost model that gives each term to the direct engine or to a NUFFT."""

import itertools
import math
from typing import NamedTuple

from anova_gpu.series.bases import BASES
from anova_gpu.series.terms import Term, Terms
from anova_gpu.transform.direct import real_bandwidths
from anova_gpu.transform.modes import mode_counts
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.nufft import MAX_FINE_GRID, fine_grid_size

METHODS = ("auto", "direct", "nufft")
_MAX_NUFFT_ORDER = 3


class Plan(NamedTuple):
    direct: list[Term]
    grids: dict[Term, list[Term]]  # each NUFFT term, with the terms that ride in its grid
    seconds: float  # the estimated cost of one product


def plan_terms(nodes: Nodes, terms: Terms, method: str) -> Plan:
    """Higher orders choose first, since a term inside one of their grids costs nothing."""
    costs = nodes.backend.costs(nodes.precision)
    periodic = [basis == "exp" for basis in nodes.bases]
    parts = 2 if any(periodic) else 1
    direct: list[Term] = []
    grids: dict[Term, list[Term]] = {}
    hosts: dict[Term, list[Term]] = {}
    estimates: dict[tuple[object, ...], tuple[float, float]] = {}
    ladders: dict[int, int] = {}
    seconds = costs.product_call

    def estimate(term: Term) -> tuple[float, float]:
        rows = [n - 1 for n in real_bandwidths(term, terms, periodic)]
        by_sums = len(nodes) * parts * math.prod(rows) * costs.coefficient
        if len(term) == 1:  # the ladder of an interaction is short next to its own work
            by_sums += len(nodes) * rows[0] * costs.table_row
        modes = mode_counts(term, terms, nodes.bases)
        too_large = len(term) > _MAX_NUFFT_ORDER or fine_grid_size(modes) > MAX_FINE_GRID
        if too_large or any(nodes.bases[variable] not in BASES for variable in term):
            return by_sums, math.inf
        by_nufft = costs.nufft_call + len(nodes) * costs.nufft_node[len(term) - 1]
        return by_sums, by_nufft + fine_grid_size(modes) * costs.nufft_cell

    for term in reversed(list(terms)):
        if host := next((h for h in hosts.get(term, ()) if _fits(term, h, terms)), None):
            grids[host].append(term)
            continue
        key = terms[term], *(nodes.bases[variable] for variable in term)
        if key not in estimates:
            estimates[key] = estimate(term)
        by_sums, by_nufft = estimates[key]
        if by_nufft < {"auto": by_sums, "direct": 0, "nufft": math.inf}[method]:
            grids[term] = []
            for order in range(1, len(term)):
                for part in itertools.combinations(term, order):
                    hosts.setdefault(part, []).append(term)
            seconds += by_nufft
        else:
            direct.append(term)
            ladders.update(zip(term, terms[term], strict=True))
            seconds += by_sums
    return Plan(direct, grids, seconds + len(nodes) * len(ladders) * 8 * costs.table_row)


def _fits(term: Term, host: Term, terms: Terms) -> bool:
    room = dict(zip(host, terms[host], strict=True))
    return all(width <= room[variable] for variable, width in zip(term, terms[term], strict=True))
