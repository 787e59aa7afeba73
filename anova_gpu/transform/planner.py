"""The cost model that gives each term to the direct engine, to gridding, or to a NUFFT."""

import itertools
import math
from collections.abc import Mapping
from functools import cached_property
from typing import NamedTuple

import numpy as np

from anova_gpu.backends import Backend
from anova_gpu.series.axes import CODE, SPREAD
from anova_gpu.series.bases import BASES
from anova_gpu.series.frequencies import enclosing_boxes
from anova_gpu.series.grid_layout import ORDER, GridTerm
from anova_gpu.series.terms import Term, Terms, frequency_lists, term_starts
from anova_gpu.series.windows import WIDTHS, choose_window
from anova_gpu.transform.gridded import MAX_CELLS, Gridding, grid_term
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.real_form import real_bandwidths
from anova_gpu.transform.tiling import MAX_INDEX, cells_of, most_cells, tile_of

METHODS = ("auto", "direct", "grid", "nufft")
_ROUNDING_FLOOR = 16  # rounding errors in the nodes; more for a higher bandwidth
_LOOKUP_GAIN = 3  # times the cost of a lookup, before it pays to search a column for few values


Accuracy = float | Mapping[Term, float]


class Plan(NamedTuple):
    direct: list[Term]
    gridding: Gridding
    nufft: dict[Term, list[Term]]  # each NUFFT term, with the terms that ride in its tile
    seconds: float  # the estimated cost of one product


def direct_plan(terms: Terms) -> Plan:
    """Direct sums for all terms, with no estimate of the cost."""
    return Plan(list(terms), Gridding(0, {}), {}, 0.0)


def plan_terms(
    nodes: Nodes,
    terms: Terms,
    method: str,
    accuracy: Accuracy,
    columns: np.ndarray | None = None,
    n_rows: int | None = None,
    backend: Backend | None = None,
) -> Plan:
    """The cheapest plan. A term that the wanted engine cannot serve gets the cheapest that can.

    With `n_rows` and `backend`, it is for so many nodes there, of which these are a sample.
    """
    planner = _Planner(
        nodes, terms, method, accuracy, columns, n_rows or len(nodes), backend or nodes.backend
    )
    plan = planner.cheapest_plan(with_nufft=True)
    if not plan.nufft:
        return plan
    if (backend or nodes.backend).nufft_problem:  # asked late, since it loads the library
        return planner.cheapest_plan(with_nufft=False)
    if method == "nufft":
        return plan
    # Terms choose as if others paid for the calls that they share, which may not be worth it.
    return min(plan, planner.cheapest_plan(with_nufft=False), key=lambda own: own.seconds)


class _Planner:
    def __init__(
        self,
        nodes: Nodes,
        terms: Terms,
        method: str,
        accuracy: Accuracy,
        columns: np.ndarray | None,
        n_nodes: int,
        backend: Backend,
    ) -> None:
        lists, terms = frequency_lists(terms), enclosing_boxes(terms, nodes.bases)
        self._nodes, self._terms, self._method, self._n_nodes = nodes, terms, method, n_nodes
        self._backend = backend
        self._costs, self._limits = backend.costs(nodes.precision), backend.grid_limits()
        periodic = [basis == "exp" for basis in nodes.bases]
        self._rows = n_nodes * (2 if any(periodic) else 1)
        self._shapes = {u: tuple(n - 1 for n in real_bandwidths(u, terms, periodic)) for u in terms}
        self._counts: Mapping[Term, int] = {
            u: len(lists[u]) if u in lists else math.prod(shape)
            for u, shape in self._shapes.items()
        }
        if columns is not None:
            owners = np.searchsorted(term_starts(terms), columns, "right")
            self._counts = dict(
                zip(terms, np.bincount(owners, None, len(terms) + 1)[1:].tolist(), strict=True)
            )
        self._accuracy, self._is_whole = accuracy, columns is None
        self._by_nufft: dict[tuple[object, ...], float] = {}

    def cheapest_plan(self, *, with_nufft: bool) -> Plan:
        method, plans = self._method, [self._plan(None, with_nufft=with_nufft)]
        if method == "grid" or (method == "auto" and plans[0].seconds > self._costs.grid_call):
            plans += (self._plan(w, with_nufft=with_nufft) for w in WIDTHS[self._nodes.precision])
        if method == "auto" and plans[0].nufft:  # each term chose as if it alone paid for a ladder
            plans.append(self._plan(None, with_nufft=False))
        return min(plans, key=lambda p: (-len(p.gridding.terms) * (method == "grid"), p.seconds))

    def _plan(self, width: int | None, *, with_nufft: bool) -> Plan:
        """Higher orders choose first, since a term inside one of their NUFFTs costs nothing."""
        terms, costs, seconds = self._terms, self._costs, 0.0
        plan = Plan([], Gridding(width or 0, gridded := dict[Term, GridTerm]()), {}, 0)
        hosts: dict[Term, list[Term]] = {}
        for term in reversed(list(terms)):
            if host := next((h for h in hosts.get(term, ()) if _fits(term, h, terms)), None):
                plan.nufft[host].append(term)
                continue
            prices = {"direct": self._direct_cost(term)}
            if with_nufft:
                prices["nufft"] = self._nufft_cost(term)
            if width and (grid := self._grid(term, width, min(prices.values()))):
                prices["grid"] = self._grid_cost(grid, width)
            is_possible = prices.get(self._method, math.inf) < math.inf
            engine = self._method if is_possible else min(prices, key=prices.__getitem__)
            engine = "direct" if self._method == "nufft" and not is_possible else engine
            seconds += prices[engine]
            if engine == "direct":
                plan.direct.append(term)
            elif engine == "grid" and grid:
                gridded[term] = grid
            else:
                plan.nufft[term] = []
                for order in range(1, len(term)):
                    for part in itertools.combinations(term, order):
                        hosts.setdefault(part, []).append(term)
        ladders: dict[int, int] = {}
        for term in plan.direct:
            for variable, rows in zip(term, self._shapes[term], strict=True):
                ladders[variable] = max(ladders.get(variable, 0), rows)
        axes = {axis for grid in gridded.values() for axis in grid.axes if axis.kind == SPREAD}
        rungs = max(0, sum(ladders.values()) - sum(map(self._own_rungs, plan.direct)))
        tables = (rungs + 8 * len(ladders)) * costs.table_row
        tables += len(axes) * plan.gridding.width * costs.window
        calls = costs.product_call + costs.grid_call * bool(gridded)
        calls += sum(costs.nufft_call for _ in set(map(len, plan.nufft)))
        return plan._replace(seconds=seconds + calls + self._n_nodes * tables)

    def _direct_cost(self, term: Term) -> float:
        seconds = self._rows * self._counts[term] * self._costs.coefficient
        return seconds + self._n_nodes * self._own_rungs(term) * self._costs.table_row

    def _own_rungs(self, term: Term) -> int:
        """Ladders are shared, and short next to a whole box; not so for a few coefficients."""
        shape = self._shapes[term]
        return sum(shape) if len(term) == 1 or not self._is_whole else 0

    def _nufft_cost(self, term: Term) -> float:
        nodes, costs = self._nodes, self._costs
        key = self._terms[term], *(nodes.bases[variable] for variable in term)
        if not self._is_whole or len(term) > ORDER or not set(key[1:]) <= set(BASES):
            return math.inf
        # In float32 it also sums in float32, and loses digits where rows crowd.
        fits_a_grid = max(self._shapes[term]) <= self._limits.widest_axis
        if nodes.precision == np.float32 and self._method == "auto" and fits_a_grid:
            return math.inf
        if key not in self._by_nufft:
            axes = tile_of(term, self._terms, nodes.bases)[1]
            seconds = self._n_nodes * costs.nufft_node[len(term) - 1]
            seconds += math.prod(axis.period for axis in axes) * costs.nufft_cell
            seconds += costs.nufft_call / self._backend.nufft_limits().most_tiles
            self._by_nufft[key] = seconds if cells_of(axes) <= self._largest_tile else math.inf
        return self._by_nufft[key]

    @cached_property
    def _largest_tile(self) -> float:
        """In cells. A job can be cut down to one term, but no further."""
        return most_cells(self._backend.free_bytes(), self._nodes.precision)

    def _grid(self, term: Term, width: int, rival: float) -> GridTerm | None:
        """None if gridding cannot serve the term, or could not beat the rival's seconds."""
        nodes, shape, is_wanted = self._nodes, self._shapes[term], self._method == "grid"
        if len(term) > ORDER or not (is_wanted or rival > self._rows * self._costs.grid_node):
            return None
        floor = max(_ROUNDING_FLOOR, max(shape) / 4) * float(np.finfo(nodes.precision).eps)
        accuracy = self._accuracy[term] if isinstance(self._accuracy, Mapping) else self._accuracy
        if not (window := choose_window(width, len(term), max(accuracy, floor), nodes.precision)):
            return None
        looks_up = is_wanted or rival > self._n_nodes * self._costs.grid_node * _LOOKUP_GAIN
        grid = grid_term(nodes, term, shape, window, looks_up)
        is_too_wide = any(a.kind == SPREAD and a.rows > self._limits.widest_axis for a in grid.axes)
        on_the_way = math.prod(max(a.length, n) for a, n in zip(grid.axes, shape, strict=True))
        return None if is_too_wide or grid.cells > MAX_CELLS or on_the_way > MAX_INDEX else grid

    def _grid_cost(self, grid: GridTerm, width: int) -> float:
        costs, spread = self._costs, sum(axis.kind == SPREAD for axis in grid.axes)
        size = grid.cells * self._nodes.precision.itemsize
        misses = max(0.0, 1 - costs.cache_bytes / size)
        lines = width ** (spread - 1) + width / 3 if spread else misses  # with weights to fetch
        per_line = costs.grid_line + width * costs.grid_point
        points = lines * per_line * (1 + costs.cache_penalty * misses)
        depth = sum(min(a.rows, self._limits.widest_matrix) for a in grid.axes if a.kind == SPREAD)
        depth += sum(a.rows for a in grid.axes if a.kind == CODE)  # no FFT serves those
        per_cell = costs.grid_cell + costs.coefficient * depth / max(1, len(grid.axes) - 0.5)
        parts = self._rows / self._n_nodes
        return self._rows * (costs.grid_node + points) + parts * grid.cells * per_cell


def _fits(term: Term, host: Term, terms: Terms) -> bool:
    room = dict(zip(host, terms[host], strict=True))
    return all(width <= room[variable] for variable, width in zip(term, terms[term], strict=True))
