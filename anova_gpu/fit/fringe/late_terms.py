"""Terms that only all rows can show: which to score within a bounded work, and which to take."""

import itertools
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from anova_gpu.bayes.prior import Priors, Variables, new_term
from anova_gpu.search.candidates.candidate_scores import Candidate, Request, make_request
from anova_gpu.search.constraints import Constraints
from anova_gpu.search.odds import LEAST_GAIN, Odds
from anova_gpu.series.terms import Term

MOST_PAIRED = 128  # variables, the strongest first, among which all pairs are scored
_WORK, _WORK_PER_ROW = 1e10, (3_000, 40_000)  # multiplications for one order
_BUILDING_WORK, _WAVE_WORK = 50, 200  # a product of waves, and a wave, take as long as so many
_DEPTHS = (8, 3, 2, 1)  # waves per variable: the most that the work allows
_LEAST_PARENTS, _MOST_PARENTS = 8, 40
_MOST_NEWCOMERS = 64


def late_requests(
    ranked: Sequence[Term], variables: Variables, constraints: Constraints, n_rows: int
) -> Iterator[Request]:
    """Ask for the scores of each order. `ranked` are the model's terms, the strongest first."""
    work, everyone = float(np.clip(_WORK / n_rows, *_WORK_PER_ROW)), range(len(variables))
    leading = sorted(list(dict.fromkeys([*itertools.chain(*ranked), *everyone]))[:MOST_PAIRED])
    active = sorted({*itertools.chain(*ranked)} & {*leading})
    idle = sorted({*everyone} - {term[0] for term in ranked if len(term) == 1})
    for order in range(1, constraints.highest_order(variables) + 1):
        parents: list[Term] = [term for term in ranked if len(term) == order - 1][:_MOST_PARENTS]
        added: Sequence[int] = active
        counts = [len(parents), min(len(parents), _LEAST_PARENTS)]
        if order <= 2:
            parents = [()] if order == 1 else [(v,) for v in leading]
            added = idle if order == 1 else leading
            counts = [len(parents)]
        if parents and added:
            for depth, count in itertools.product(_DEPTHS, counts):
                wanted = make_request(parents[:count], added, variables, depth)
                left, right = wanted.shape
                if left * (right + _BUILDING_WORK) + right * _WAVE_WORK <= work:
                    break
            yield wanted


def choose_newcomers(
    candidates: Mapping[Term, Candidate],
    priors: Priors,
    variables: Variables,
    constraints: Constraints,
    surcharge: float,
) -> Priors:
    fresh = {term: candidate for term, candidate in candidates.items() if term not in priors}
    prices = Odds(priors, variables).to_enter(fresh)
    surplus = {
        term: round(candidate.gain - prices[term] - surcharge, 2)
        for term, candidate in fresh.items()
    }
    worthy = [u for u in fresh if surplus[u] > LEAST_GAIN and constraints.allow(u, variables)]
    worthy.sort(key=lambda term: -surplus[term])
    return {u: new_term(u, fresh[u].level, fresh[u].slope) for u in worthy[:_MOST_NEWCOMERS]}
