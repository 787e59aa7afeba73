"""Every engine on the card against the dense formula, as `anova-gpu doctor` checks them."""

import importlib.util

from anova_gpu.cli import doctor
from bench.card.measuring import card, report, sized
from bench.card.report import FAILED, SKIPPED


def run() -> None:
    found = doctor.examine(card(), timed_rows=sized(doctor.TIMED_ROWS, 500))
    if found["problem"]:
        report("engines", {"verdict": FAILED, "reason": found["problem"]})
        return
    for engine in found["engines"]:
        report("engines", engine)
    if problem := found["nufft_problem"]:
        verdict = FAILED if importlib.util.find_spec("cufinufft") else SKIPPED
        report("engines", {"method": "nufft", "verdict": verdict, "reason": problem})
