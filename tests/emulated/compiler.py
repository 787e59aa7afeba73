"""Builds CUDA C with g++ and launches it on guarded copies of NumPy arrays."""

import ctypes
import mmap
import subprocess
import tempfile
import threading
from functools import cache
from pathlib import Path

import numpy as np

FLAGS = "-O2 -shared -fPIC -U_FORTIFY_SOURCE -fsanitize=bounds -fsanitize-undefined-trap-on-error"
GUARD = 16 * mmap.PAGESIZE
libc = ctypes.CDLL(None)
one_launch_at_a_time = threading.Lock()


class KernelError(AssertionError):
    pass


@cache
def build(code, options, names):
    exports = "".join(f"EXPORT_KERNEL({i}, {name})\n" for i, name in enumerate(names))
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernels.cpp"), Path(folder, "kernels.so")
        source.write_text(f'#include "cuda_on_cpu.h"\n{code}\n{exports}')
        command = ["g++", *FLAGS.split(), *options, "-I", Path(__file__).parent, source]
        subprocess.run([*command, "-o", library], check=True)
        loaded = ctypes.CDLL(str(library))
    return {name: Kernel(loaded, number) for number, name in enumerate(names)}


def guarded_copy(array, at_start):
    """A copy that touches an inaccessible region at one end."""
    size = -(-array.nbytes // mmap.PAGESIZE) * mmap.PAGESIZE
    memory = np.frombuffer(mmap.mmap(-1, size + 2 * GUARD), np.uint8)
    for offset in (0, GUARD + size):
        assert libc.mprotect(ctypes.c_void_p(memory.ctypes.data + offset), GUARD, 0) == 0
    start = GUARD if at_start else GUARD + size - array.nbytes
    copy = memory[start : start + array.nbytes].view(array.dtype).reshape(array.shape)
    copy[...] = array
    return copy


class Kernel:
    def __init__(self, library, number):
        self._launch, describe = library[f"launch_{number}"], library[f"signature_{number}"]
        describe.restype = ctypes.c_char_p
        self.signature = describe().decode().split()

    def __call__(self, grid, block, arguments):
        """Runs blocks and threads forwards and backwards; both must give the same bits."""
        self._check(grid, block, arguments)
        forwards, backwards = (self._run(grid, block, arguments, order) for order in (0, 1))
        for kind, argument, *results in zip(
            self.signature, arguments, forwards, backwards, strict=True
        ):
            if kind.startswith("&"):
                if results[0].tobytes() != results[1].tobytes():
                    raise KernelError("the result depends on the order of the threads")
                argument[...] = results[0]

    def _check(self, grid, block, arguments):
        if not all(type(part) is tuple for part in (grid, block, arguments)):
            raise KernelError("grid, block and arguments must be tuples")
        limits = zip((block[0], *grid), (1024, 2**31 - 1, 65_535, 65_535), strict=False)
        if not all(1 <= count <= limit for count, limit in limits):
            raise KernelError(f"illegal launch shape {grid}, {block}")
        if len(arguments) != len(self.signature):
            raise KernelError(f"{len(arguments)} arguments for {len(self.signature)} parameters")
        for number, (kind, argument) in enumerate(zip(self.signature, arguments, strict=True)):
            if kind[0] not in "*&":
                fits = isinstance(argument, np.generic) and argument.dtype == kind
            elif argument is None:
                fits = kind[0] == "*"
            else:
                fits = argument.ndim and argument.dtype == kind[1:] and argument.flags.c_contiguous
            if not fits:
                raise KernelError(f"argument {number} does not fit the parameter {kind}")

    def _run(self, grid, block, arguments, reverse):
        copies = [guarded_copy(a, reverse) if isinstance(a, np.ndarray) else a for a in arguments]
        cells = [
            np.array(a if isinstance(a, np.generic) else 0 if a is None else a.ctypes.data)
            for a in copies
        ]
        pointers = (ctypes.c_void_p * len(cells))(*(cell.ctypes.data for cell in cells))
        shape = (ctypes.c_uint * 4)(*(*grid, 1, 1)[:3], block[0])
        with one_launch_at_a_time:
            outcome = self._launch(shape, pointers, reverse)
        if outcome:
            raise KernelError(["only some threads reached a barrier", "out of bounds"][outcome - 1])
        return copies
