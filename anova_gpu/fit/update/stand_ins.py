"""The new rows stand in for the old ones, where the model has kept too little of those.

A diagonal precision takes the fringe's waves to be orthogonal over the old rows. Among dependent
columns they are far from it: they can add up to a large change that costs nothing, and so the old
rows are forgotten. Those would have resisted a change about as rows at the new nodes do.
"""

import numpy as np

from anova_gpu.features.encoder import LABEL
from anova_gpu.fit.update.beliefs import Belief
from anova_gpu.model.predictor import Predictor
from anova_gpu.transform.nodes import Nodes
from anova_gpu.transform.operator import Operator


class StandIns:
    """Further precision for the fringe's waves. Those of labels are orthogonal as they are."""

    def __init__(
        self,
        predictor: Predictor,
        prior: Belief,
        nodes: Nodes,
        weights: np.ndarray,
        accuracy: float,
    ) -> None:
        """The `weights` are the curvatures of the old rows' loss that the nodes stand for."""
        terms, variables = predictor.function.terms, predictor.encoder.variables
        is_wave = np.zeros(terms.size, bool)
        for term in terms:
            is_wave[terms.slice(term)] = all(variables[v].part != LABEL for v in term)
        self._places = prior.n_core + np.flatnonzero(is_wave[prior.columns[prior.n_core :]])
        self._scale, self._backend = prior.scale[self._places], nodes.backend
        if len(self._places):
            columns = np.append(0, prior.columns[self._places])  # an operator has the constant
            self._operator = Operator(nodes, terms, accuracy=accuracy, columns=columns)
            self._weights = nodes.backend.asarray(weights)

    def pull(self, z: np.ndarray) -> np.ndarray:
        """Multiply by that precision."""
        pulls, changes = np.zeros(len(z)), self._scale * z[self._places]
        if changes.any():
            vector = self._backend.asarray(np.append(0, changes)[None])
            (sums,) = self._backend.to_host(self._operator.pull_back(vector, None, self._weights))
            pulls[self._places] = self._scale * sums[1:]
        return pulls
