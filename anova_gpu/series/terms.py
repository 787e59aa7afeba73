"""Which ANOVA terms a model has, and where their coefficients sit in the flat vector."""

import itertools
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cache
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from anova_gpu.boundary.arguments import whole_number
from anova_gpu.boundary.user_types import ArrayInput
from anova_gpu.series.bases import Basis, per_variable
from anova_gpu.series.frequency_lists import cross, cross_size, lists_by_term, whole_frequencies

Term = tuple[int, ...]
Bandwidths = int | Sequence[int]
FrequencyLists = Mapping[Term, np.ndarray]  # of the terms that are no boxes

MAX_ORDER = 16
MAX_BANDWIDTH = 2**20
MAX_TERMS = 2_000_000
MAX_COEFFICIENTS = 2**28


class Terms(Mapping[Term, tuple[int, ...]]):
    """A set of ANOVA terms: a read-only mapping from each term to its bandwidth on each axis.

    Bandwidth N gives N - 1 frequencies on an axis. The constant term is always part of the
    model, as coefficient 0, and is not listed. The other coefficients follow term by term
    (by order, then lexicographically), in C order with rising frequency inside a term.

    Such terms are boxes of frequencies. Those of `hyperbolic_cross` and `from_frequencies` list
    theirs, in the same order; their bandwidth on an axis is its largest |frequency| plus 1.

    Args:
        terms: Tuples of variable numbers, counted from 0; or a mapping from such tuples to a
            bandwidth, or to one bandwidth per axis.
        bandwidths: With a list of terms: one bandwidth per order, or one for all orders.

    Examples:
        >>> terms = ag.Terms({(0,): 6, (0, 2): (4, 3)})
        >>> terms.size, terms[0, 2]
        (12, (4, 3))
    """

    __module__ = "anova_gpu"  # pickles name it by its public path
    _lists: FrequencyLists = MappingProxyType({})  # older pickles have none

    def __init__(
        self,
        terms: Iterable[Sequence[int]] | Mapping[Any, Bandwidths],
        bandwidths: Bandwidths | None = None,
    ) -> None:
        if isinstance(terms, Terms) and bandwidths is None:
            self._store(terms._bandwidths, terms._lists)
            return
        chosen: dict[Term, tuple[int, ...]] = {}
        for listed, widths in _with_bandwidths(terms, bandwidths):
            axes = sorted(zip(listed, _per_axis(listed, widths), strict=True))
            term, per_axis = tuple(v for v, _ in axes), tuple(n for _, n in axes)
            if chosen.setdefault(term, per_axis) != per_axis:
                raise ValueError(f"term {term} is listed twice with different bandwidths; keep one")
        self._store(chosen, {})
        _check_size(len(self), self.size)

    @classmethod
    def up_to(cls, dimension: int, bandwidths: Bandwidths, *, order: int | None = None) -> "Terms":
        """All terms up to an order, which the paper calls the superposition threshold.

        Args:
            dimension: The number of variables.
            bandwidths: One per order, or one for all.
            order: By default the number of `bandwidths`.

        Returns:
            Those terms.

        Examples:
            >>> list(ag.Terms.up_to(2, (6, 4)))
            [(0,), (1,), (0, 1)]
        """
        dimension = whole_number("dimension", dimension, 1)
        if order is None:
            order = len(bandwidths) if isinstance(bandwidths, Iterable) else 1
        order = min(dimension, whole_number("order", order, 0))
        return unchecked_terms(subsets(range(dimension), range(1, order + 1), bandwidths))

    @classmethod
    def hyperbolic_cross(
        cls,
        dimension: int,
        bandwidths: Bandwidths,
        *,
        order: int | None = None,
        basis: Basis = "cos",
    ) -> "Terms":
        """All terms up to an order, with the frequencies whose product is below the bandwidth.

        For a function that is smooth in each variable, it needs fewer coefficients than a box.

        Args:
            dimension: The number of variables.
            bandwidths: One per order, or one for all.
            order: The most nonzero frequencies of a coefficient; by default the number of
                `bandwidths` if they are a list, and else the dimension.
            basis: Variables with "exp" get frequencies of both signs.

        Returns:
            Those terms.

        Examples:
            >>> ag.Terms.hyperbolic_cross(2, 32).size, ag.Terms.up_to(2, (32, 32)).size
            (176, 1024)
        """
        dimension = whole_number("dimension", dimension, 1)
        if order is None:
            order = len(bandwidths) if isinstance(bandwidths, Iterable) else dimension
        orders = range(1, min(dimension, whole_number("order", order, 0)) + 1)
        widths = _widths_by_order(orders, bandwidths)
        _check_size(sum(math.comb(dimension, k) for k in orders), 0)
        are_signed = [name == "exp" for name in per_variable(basis, dimension)]
        sizes = (cross_size(k, n) * _sign_patterns(are_signed, k) for k, n in widths.items())
        for size in itertools.accumulate(sizes, initial=1):  # higher orders are slow to count
            _check_size(0, size)
        shared = cache(cross)
        terms = [u for k in orders for u in itertools.combinations(range(dimension), k)]
        return unchecked_terms(
            {u: (widths[len(u)],) * len(u) for u in terms},
            {u: shared(widths[len(u)], tuple(are_signed[v] for v in u)) for u in terms},
        )

    @classmethod
    def from_frequencies(cls, frequencies: ArrayInput, *, basis: Basis | None = None) -> "Terms":
        """Any set of frequencies. Each belongs to the term of its nonzero axes.

        The set gains the constant, loses repeats, and is sorted as all terms are. So take the
        coefficients' order from `Expansion.frequencies`, not from this argument.

        Args:
            frequencies: Whole numbers, (coefficients, variables). Only "exp" has negative ones.
            basis: If it is given, the signs are checked now; else when the terms meet a basis.

        Returns:
            Those terms.

        Examples:
            >>> sparse = ag.Terms.from_frequencies([[3, 0], [1, 5], [2, 0]])
            >>> sparse.size, dict(sparse)
            (4, {(0,): (4,), (0, 1): (2, 6)})
        """
        checked = whole_frequencies(frequencies, MAX_BANDWIDTH)
        lists = lists_by_term(checked)
        for term in lists:
            whole_number(f"the order of term {term}", len(term), 0, MAX_ORDER)
        if basis is not None:
            check_signs(lists, per_variable(basis, checked.shape[1]))
        _check_size(len(lists), 1 + sum(map(len, lists.values())))
        return listed_terms(lists)

    def _store(self, chosen: Mapping[Term, tuple[int, ...]], lists: FrequencyLists) -> None:
        self._bandwidths = {u: chosen[u] for u in sorted(chosen, key=lambda u: (len(u), u))}
        self._lists = {u: lists[u] for u in self._bandwidths if u in lists} if lists else {}
        starts = list(itertools.accumulate(map(self._size_of, self._bandwidths), initial=1))
        self._size = starts.pop()
        self._starts = dict(zip(self._bandwidths, starts, strict=True))

    def _size_of(self, term: Term) -> int:
        if term in self._lists:
            return len(self._lists[term])
        return math.prod(n - 1 for n in self._bandwidths[term])

    @property
    def size(self) -> int:
        """The number of coefficients, the constant included."""
        return self._size

    @property
    def order(self) -> int:
        """The largest number of variables in one term."""
        return len(next(reversed(self._bandwidths), ()))

    @property
    def variables(self) -> tuple[int, ...]:
        """The variables that appear in some term."""
        return tuple(sorted({variable for term in self for variable in term}))

    def slice(self, term: Sequence[int]) -> slice:
        """Where a term's coefficients sit in the flat vector.

        Args:
            term: Its variables; `()` is the constant.

        Returns:
            An index into the coefficients.

        Examples:
            >>> terms.slice((0, 2))
            slice(6, 12, None)
        """
        key = tuple(sorted(term))
        if not key:
            return slice(0, 1)
        return slice(self._starts[key], self._starts[key] + self._size_of(key))

    def __getitem__(self, term: Term) -> tuple[int, ...]:
        return self._bandwidths[term]

    def __iter__(self) -> Iterator[Term]:
        return iter(self._bandwidths)

    def __len__(self) -> int:
        return len(self._bandwidths)

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, Mapping):
            return NotImplemented
        lists = frequency_lists(other)
        return (
            self._bandwidths == dict(other.items())
            and self._lists.keys() == lists.keys()
            and all(np.array_equal(own, lists[term]) for term, own in self._lists.items())
        )

    def __hash__(self) -> int:
        return hash(tuple(self._bandwidths.items()))

    def __repr__(self) -> str:
        if len(self) <= 8 and not self._lists:
            return f"Terms({self._bandwidths})"
        return f"<Terms: {len(self):,} terms up to order {self.order}, {self.size:,} coefficients>"


class ShapeGroup(NamedTuple):
    """Terms whose coefficient blocks have one shape, so that NumPy can treat them together."""

    shape: tuple[int, ...]
    variables: np.ndarray  # (terms, order)
    starts: np.ndarray  # (terms,)


def shape_groups(terms: Terms) -> list[ShapeGroup]:
    """Of the terms that are boxes."""
    members = defaultdict(list)
    for term, widths in terms._bandwidths.items():
        if term not in terms._lists:
            members[widths].append(term)
    return [
        ShapeGroup(
            tuple(n - 1 for n in widths),
            np.array(group),
            np.array([terms._starts[term] for term in group]),
        )
        for widths, group in members.items()
    ]


def term_starts(terms: Terms) -> np.ndarray:
    return np.fromiter(terms._starts.values(), np.int64, len(terms))


def frequency_lists(terms: Any) -> FrequencyLists:
    """Give the frequencies of the terms that are no boxes. Only `Terms` can have any."""
    return terms._lists if isinstance(terms, Terms) else {}


def unchecked_terms(
    bandwidths: Mapping[Term, tuple[int, ...]], lists: FrequencyLists | None = None
) -> Terms:
    """`Terms` from sorted terms and per-axis bandwidths that are known to be valid."""
    terms = Terms.__new__(Terms)
    terms._store(bandwidths, lists or {})
    return terms


def listed_terms(
    lists: FrequencyLists, boxes: Mapping[Term, tuple[int, ...]] | None = None
) -> Terms:
    """Make `Terms` of valid lists, which take the place of any boxes of the same terms."""
    widths = {u: tuple((np.abs(own).max(axis=0) + 1).tolist()) for u, own in lists.items()}
    return unchecked_terms({**(boxes or {}), **widths}, lists)


def subset(terms: Terms, kept: Iterable[Term]) -> Terms:
    return unchecked_terms({term: terms[term] for term in kept}, terms._lists)


def with_boxes(terms: Terms, boxes: Mapping[Term, tuple[int, ...]]) -> Terms:
    """Add valid boxes for further terms."""
    union = unchecked_terms({**terms, **boxes}, terms._lists)
    _check_size(len(union), union.size)
    return union


def positions(part: Terms, whole: Terms) -> np.ndarray:
    """Where each coefficient of `part`, a subset of the terms of `whole`, sits in `whole`."""
    starts = np.concatenate([[0], term_starts(part)])
    shifts = np.array([0, *(whole._starts[term] for term in part)]) - starts
    return np.arange(part.size) + np.repeat(shifts, np.diff(starts, append=part.size))


def subsets(
    variables: Sequence[int], orders: Iterable[int], bandwidths: Bandwidths
) -> dict[Term, tuple[int, ...]]:
    """Every term of the given orders in `variables`; counted and refused before it is listed."""
    widths = _widths_by_order((k for k in orders if k <= len(variables)), bandwidths)
    counts = {order: math.comb(len(variables), order) for order in widths}
    _check_size(sum(counts.values()), 1 + sum(counts[k] * (n - 1) ** k for k, n in widths.items()))
    chosen: dict[Term, tuple[int, ...]] = {}
    for order, width in widths.items():
        chosen |= dict.fromkeys(itertools.combinations(variables, order), (width,) * order)
    return chosen


def check_terms(terms: Any, dimension: int) -> Terms:
    if not isinstance(terms, Terms):
        raise TypeError(
            f"terms must be a Terms object, such as Terms.up_to({dimension}, bandwidths=(6, 4)); "
            f"got {type(terms).__name__}"
        )
    for term in terms:
        if term[-1] >= dimension:
            raise ValueError(
                f"term {term} names variable {term[-1]}, but X has only {dimension} columns; "
                "variables count from 0"
            )
    return terms


def check_signs(lists: FrequencyLists, bases: Sequence[str]) -> None:
    for term, listed in lists.items():
        for variable, least in zip(term, listed.min(axis=0).tolist(), strict=True):
            if least < 0 and bases[variable] != "exp":
                raise ValueError(
                    f"term {term} has the frequency {least} for variable {variable}, but the "
                    f"{bases[variable]!r} basis has only positive ones; use basis='exp'"
                )


def _widths_by_order(orders: Iterable[int], bandwidths: Bandwidths) -> dict[int, int]:
    widths = {}
    for order in orders:
        whole_number("the order of a term", order, 1, MAX_ORDER)
        widths[order] = _bandwidth(_for_order(bandwidths, order), f"order {order}")
    return widths


def _sign_patterns(are_signed: Sequence[bool], order: int) -> int:
    """Count the choices of signs, over all terms of this order."""
    signed, plain = sum(are_signed), len(are_signed) - sum(are_signed)
    return sum(math.comb(signed, k) * 2**k * math.comb(plain, order - k) for k in range(order + 1))


def _with_bandwidths(terms: Any, bandwidths: Bandwidths | None) -> Iterator[tuple[Term, Any]]:
    if isinstance(terms, str) or not isinstance(terms, Iterable):
        raise TypeError(
            f"terms must be a list of tuples or a mapping, got {terms!r}; "
            "for all terms up to an order use Terms.up_to(dimension, bandwidths)"
        )
    for count, listed in enumerate(terms, 1):
        _check_size(count - 1, 0)
        if not (term := _variables(listed)):
            continue
        if bandwidths is not None:
            yield term, _for_order(bandwidths, len(term))
        elif isinstance(terms, Mapping):
            yield term, terms[listed]
        else:
            raise ValueError("a list of terms needs bandwidths, one per order: bandwidths=(6, 4)")


def _variables(listed: Any) -> Term:
    if isinstance(listed, str) or not isinstance(listed, Iterable):
        raise TypeError(f"a term must be a tuple of variables, such as (0,); got {listed!r}")
    term = tuple(whole_number(f"a variable of term {listed!r}", v, 0) for v in listed)
    if len(set(term)) < len(term):
        raise ValueError(f"term {term} has a repeated variable; name each variable once")
    whole_number(f"the order of term {term}", len(term), 0, MAX_ORDER)
    return term


def _for_order(bandwidths: Bandwidths, order: int) -> Any:
    if not isinstance(bandwidths, Iterable):
        return bandwidths
    if len(bandwidths) < order:
        raise ValueError(
            f"bandwidths={bandwidths!r} has no entry for terms of order {order}; give one per order"
        )
    return bandwidths[order - 1]


def _per_axis(term: Term, widths: Any) -> list[int]:
    listed = list(widths) if isinstance(widths, Iterable) else [widths] * len(term)
    if len(listed) != len(term):
        raise ValueError(f"term {term} needs one bandwidth or {len(term)}, got {widths!r}")
    return [_bandwidth(width, f"term {term}") for width in listed]


def _bandwidth(width: Any, owner: str) -> int:
    return whole_number(f"the bandwidth of {owner}", width, 2, MAX_BANDWIDTH)


def _check_size(n_terms: int, n_coefficients: int) -> None:
    for count, limit, what in (
        (n_terms, MAX_TERMS, "terms"),
        (n_coefficients, MAX_COEFFICIENTS, "coefficients"),
    ):
        if count > limit:
            raise ValueError(
                f"too many {what}: {count:,}, and the limit is {limit:,}; "
                "lower the order or the bandwidths, or use fewer variables"
            )
