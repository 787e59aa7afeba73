"""Everything that differs between devices, behind `protocol.Backend`."""

from anova_gpu.backends.choice import CPU, choose_backend, home_of, move
from anova_gpu.backends.protocol import Array, Backend

__all__ = ["CPU", "Array", "Backend", "choose_backend", "home_of", "move"]
