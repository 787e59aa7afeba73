"""Backward elimination of terms that the evidence does not need."""

import math
from collections.abc import Mapping

import numpy as np
from scipy import linalg

from anova_gpu.bayes.evidence import Fit
from anova_gpu.series.terms import Term

_SURE_DF = 15  # a term with more degrees of freedom is not put to the test


def find_needless_terms(fit: Fit, prices: Mapping[Term, float]) -> list[Term]:
    """Find the priced terms whose removal costs less than their price in log evidence.

    That cost is the prior's density at 0 over the posterior's (Savage and Dickey). After each
    removal the posterior is conditioned on it, so that of two terms that stand in for each other
    one stays.
    """
    places = fit.by_term(np.arange(len(fit.posterior.z)))
    suspects = [term for term in prices if fit.effective_df[term] < _SURE_DF]
    if not suspects:
        return []
    suspects.sort(key=lambda term: round(fit.effective_df[term], 6))
    backend, index = fit.core.backend, np.concatenate([places[term] for term in suspects])
    placed = backend.asarray(index)
    covariance = backend.to_host(fit.covariance.take(placed, axis=0).take(placed, axis=1)).astype(
        float
    )
    mean = fit.posterior.z[index] * math.exp(-fit.posterior.log_noise / 2)

    needless = []
    for term in suspects:
        first, rest = slice(len(places[term])), slice(len(places[term]), None)
        factor, failure = linalg.lapack.dpotrf(covariance[first, first], lower=True)
        whitened = None if failure else linalg.solve_triangular(factor, mean[first], lower=True)
        if (
            whitened is None
            or np.sum(whitened**2) / 2 + np.log(factor.diagonal()).sum() >= prices[term]
        ):
            mean, covariance = mean[rest], covariance[rest, rest]
            continue
        needless.append(term)
        if term != suspects[-1]:
            cross = linalg.solve_triangular(factor, covariance[first, rest], lower=True)
            mean = mean[rest] - np.einsum("i,ij", whitened, cross)
            covariance = covariance[rest, rest] - linalg.blas.dgemm(1.0, cross, cross, trans_a=True)
    return needless
