"""Where the work on the sample is done, if there is a card. Rows beyond it are always there.

A refit of a core takes a card some 250 launches and 10 waits, whatever its size. The host finishes
a small one in that time. The limit is an estimate from those counts; no card has timed it.
"""

from anova_gpu.backends import CPU, Backend

_HOST_ORDER = 320  # of a core's matrix, or of that of the candidates' scores
_WAVES_PER_VARIABLE = 8
_HOST_WORK = 1.2e9  # multiplications: those of such a core's Gram matrix in the search


def home_of_search(device: Backend, n_coefficients: int, n_variables: int) -> Backend:
    order = max(n_coefficients, _WAVES_PER_VARIABLE * n_variables)
    return device if order > _HOST_ORDER else CPU


def is_large_sum(n_rows: int, n_coefficients: int) -> bool:
    """Whether a Gram matrix is worth the upload of its rows."""
    return n_rows * n_coefficients**2 > _HOST_WORK
