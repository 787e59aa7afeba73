"""FINUFFT behind the `NufftPlan` protocol."""

import importlib
from collections.abc import Sequence

import numpy as np

from anova_gpu.backends.protocol import NufftShape


def finufft_problem() -> str | None:
    try:
        importlib.import_module("finufft")
    except (ImportError, OSError) as error:
        return f"finufft does not import ({error}); run pip install finufft"
    return None


class FinufftPlan:
    def __init__(self, call: NufftShape, batch: int) -> None:
        import finufft

        self._plan = finufft.Plan(
            2,
            call.shape,
            batch,
            call.tolerance,
            isign=1,
            dtype=np.result_type(call.precision, np.complex64).name,
            spreadinterponly=int(call.is_grid),
            upsampfac=2.0 if call.is_grid else 0.0,  # 0 lets it choose
            nthreads=1,  # plans run side by side on the pool, and OpenMP hangs after a fork
            spread_sort=1,  # plans are reused, so sorting the points always pays
        )

    def set_points(self, points: Sequence[np.ndarray]) -> None:
        self._plan.setpts(*points)

    def forward(self, arrays: np.ndarray) -> np.ndarray:
        return self._plan.execute(arrays)

    def adjoint(self, values: np.ndarray) -> np.ndarray:
        return self._plan.execute_adjoint(values)
