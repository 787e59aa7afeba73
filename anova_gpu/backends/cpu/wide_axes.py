"""The step between a box and a grid by FFT, for axes that are too wide for a matrix.

Both arrays are (outer, the axis, inner).
"""

import numpy as np

from anova_gpu.series.axes import Axis


def to_grid(axis: Axis, box: np.ndarray, grid: np.ndarray) -> None:
    from scipy import fft  # slow to import, and seldom needed

    (outer, rows, inner), (first, copies) = box.shape, _padding(axis)
    values = grid[:, first : first + axis.points]
    if axis.is_periodic:
        scaled = box * _factors(axis, box)
        modes = np.zeros((outer, rows // 2 + 2, inner), np.result_type(box, np.complex64))
        modes.real[:, 1 : 1 + (rows + 1) // 2] = scaled[:, ::2]
        modes.imag[:, 1 : 1 + rows // 2] = scaled[:, 1::2]
        values[...] = fft.irfft(modes, axis.points, 1, norm="forward")
    else:
        values[:, 0] = values[:, 1 + rows :] = 0
        np.multiply(box, _factors(axis, box), out=values[:, 1 : 1 + rows])
        transformed = fft.dct(values, 3, axis=1, overwrite_x=True)
        if not np.may_share_memory(transformed, values):  # SciPy may work in place, but need not
            values[...] = transformed
    for place, point in copies:
        grid[:, place] = values[:, point]


def from_grid(axis: Axis, box: np.ndarray, grid: np.ndarray) -> None:
    """The transpose. It overwrites the grid."""
    from scipy import fft

    rows, (first, copies) = box.shape[1], _padding(axis)
    values = grid[:, first : first + axis.points]
    for place, point in copies:
        values[:, point] += grid[:, place]
    if axis.is_periodic:
        modes = 2 * fft.rfft(values, axis=1)[:, 1 : 1 + (rows + 1) // 2]
        box[:, ::2], box[:, 1::2] = modes.real, modes.imag[:, : rows // 2]
        box *= _factors(axis, box)
    else:
        modes = fft.dct(values, 2, axis=1, overwrite_x=True)[:, 1 : 1 + rows]
        np.multiply(modes, _factors(axis, box), out=box)


def _factors(axis: Axis, box: np.ndarray) -> np.ndarray:
    """Both transforms count each wave twice. A period starts at -pi, and sines are imaginary."""
    signs = (-1) ** (axis.frequencies() + np.arange(axis.rows)) if axis.is_periodic else 1
    return (axis.amplitudes() * signs / 2)[: box.shape[1], None].astype(box.dtype)


def _padding(axis: Axis) -> tuple[int, list[tuple[int, int]]]:
    """Where the grid proper starts; and each place beyond it, with the point that it repeats."""
    first, n = axis.window.width // 2 - axis.is_periodic, axis.points
    beyond = (place - first for place in (*range(first), *range(first + n, axis.length)))
    return first, [(j + first, j % n if axis.is_periodic else n - 1 - j % n) for j in beyond]
