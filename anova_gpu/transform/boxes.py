"""Terms' coefficients in boxes that lie side by side, as their tiles do."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from anova_gpu.backends import Array
from anova_gpu.series.frequencies import term_frequencies
from anova_gpu.series.terms import Term, Terms
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.tiling import Tiling


class Boxes:
    def __init__(
        self, nodes: Nodes, terms: Terms, tiling: Tiling, riders: Mapping[Term, Sequence[Term]]
    ) -> None:
        """A term's `riders` have fewer of its variables, and lie at frequency 0 of the others."""
        self._xp, self._dtype = nodes.backend.xp, tiling.dtype
        bandwidths = np.array([axis.bandwidth for axis in tiling.axes])
        self._shape = tuple((bandwidths * tiling.counts).tolist())
        zeros = tiling.positions() * bandwidths + [axis.place_of_zero for axis in tiling.axes]
        sources, places = [], []
        for tile, zero in zip(tiling.tiles, zeros, strict=True):
            for member in (tile.term, *riders[tile.term]):
                listed = term_frequencies(terms, member, nodes.bases)
                offsets = dict(zip(member, listed.T, strict=True))
                index = [at + offsets.get(v, 0) for at, v in zip(zero, tile.variables, strict=True)]
                places.append(np.ravel_multi_index(index, self._shape))
                sources.append(terms.slice(member).start + np.arange(len(places[-1])))
        self._sources = nodes.backend.asarray(np.concatenate(sources))
        self._places = nodes.backend.asarray(np.concatenate(places))

    def fill(self, coefficients: Array) -> Array:
        """An array with the tiles' axes for each whole vector of coefficients."""
        boxes = self._xp.zeros((len(coefficients), math.prod(self._shape)), self._dtype)
        boxes[:, self._places] = coefficients.take(self._sources, axis=1)
        return boxes.reshape(-1, *self._shape)

    def add_to(self, sums: Array, boxes: Array) -> None:
        """Add the adjoint of `fill`."""
        sums[:, self._sources] += boxes.reshape(len(sums), -1).take(self._places, axis=1)
