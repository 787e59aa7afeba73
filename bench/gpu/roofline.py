"""Operation and byte counts of the CUDA kernels, and the time that peak rates would allow.

These are estimates from the makers' figures, not measurements. Needs no GPU.
"""

from typing import NamedTuple

import anova_gpu as ag
from anova_gpu.backends.cuda.stages import WIDTH, schedule
from anova_gpu.series.layout import GROUP, lay_out

DIMENSION = 10
FMA_PER_SINE_AND_COSINE = 40


class Card(NamedTuple):
    flops: dict[int, float]  # by the bytes of a number, without tensor cores
    memory_rate: float
    shared_rate: float  # 128 bytes a clock on each multiprocessor


CARDS = {
    "A100": Card({8: 9.7e12, 4: 19.5e12}, 2.0e12, 108 * 128 * 1.41e9),
    "RTX 4090": Card({8: 1.3e12, 4: 82.6e12}, 1.0e12, 128 * 128 * 2.52e9),
}

if __name__ == "__main__":
    print("| N | type | useful flop | executed flop | global bytes | shared bytes | ", end="")
    print(" | ".join(f"{name}, ns" for name in CARDS) + " |")
    for bandwidth in (8, 32):
        terms = ag.Terms.up_to(DIMENSION, (bandwidth, bandwidth))
        work = schedule(lay_out(terms, ["cos"] * DIMENSION))
        rights = int(sum(1 if width == 1 else WIDTH for width in work.tiles[:, 1]))
        lefts = GROUP * int(work.tiles[:, 2].sum())
        sines = sum(1 + (k > 1) for _, k, wave in work.segments.tolist() if wave)
        table = WIDTH * len(work.segments)
        flop = 2 * (GROUP * rights + lefts + 4 * table + FMA_PER_SINE_AND_COSINE * sines)
        for size in (8, 4):
            moved, shared = size * (DIMENSION + 1), size * (rights + lefts + table)
            limits = [
                max(
                    (flop / c.flops[size], "arithmetic"),
                    (moved / c.memory_rate, "memory"),
                    (shared / c.shared_rate, "shared"),
                )
                for c in CARDS.values()
            ]
            print(
                f"| {bandwidth} | float{8 * size} | {2 * terms.size:,} | {flop:,} | {moved} | "
                f"{shared:,} | ",
                end="",
            )
            print(" | ".join(f"{1e9 * seconds:.2f} ({cause})" for seconds, cause in limits) + " |")
