"""Laws of inputs as the command line spells them, such as normal(0,1)."""

import math
import re
from collections.abc import Callable
from typing import Any

from scipy import stats

# By name: the parameters, and the frozen law. SciPy gives NaN where they are out of range.
LAWS: dict[str, tuple[str, Callable[..., Any]]] = {
    "uniform": ("low,high", lambda low, high: stats.uniform(low, high - low)),
    "loguniform": ("low,high", stats.loguniform),
    "normal": ("mean,sd", stats.norm),
    "lognormal": ("mean of log,sd of log", lambda m, s: stats.lognorm(s, scale=math.exp(m))),
    "truncnormal": (
        "mean,sd,low,high",
        lambda m, s, low, high: stats.truncnorm((low - m) / s, (high - m) / s, m, s),
    ),
    "triangular": (
        "low,mode,high",
        lambda low, mode, high: stats.triang((mode - low) / (high - low), low, high - low),
    ),
    "exponential": ("mean", lambda mean: stats.expon(scale=mean)),
    "gamma": ("shape,scale", lambda shape, scale: stats.gamma(shape, scale=scale)),
    "weibull": ("shape,scale", lambda shape, scale: stats.weibull_min(shape, scale=scale)),
    "gumbel": ("mode,scale", stats.gumbel_r),
    "beta": ("a,b,low,high", lambda a, b, low, high: stats.beta(a, b, low, high - low)),
    "integers": ("low,high", lambda low, high: stats.randint(low, high + 1)),
    "poisson": ("mean", stats.poisson),
}
_SPELLING = re.compile(r"\s*(\w+)\s*(?:\((.*)\)|:(.*))\s*")


def parsed_law(text: str) -> Any:
    """Without brackets, which a shell wants quoted, it may be spelled normal:0,1."""
    found = _SPELLING.fullmatch(text)
    if not found or (name := found[1].lower()) not in LAWS:
        usages = ", ".join(f"{name}({parameters})" for name, (parameters, _) in LAWS.items())
        raise ValueError(f"--law: {text!r} is none of {usages}")
    parameters, law_of = LAWS[name]
    try:
        numbers = [float(part) for part in (found[2] or found[3] or "").split(",")]
        law = law_of(*numbers) if len(numbers) == len(parameters.split(",")) else None
        is_sound = law is not None and math.isfinite(law.median())
    except (ArithmeticError, ValueError):
        is_sound = False
    if not is_sound:
        raise ValueError(
            f"--law: {text!r} is no law; write {name}({parameters}) with fitting numbers"
        )
    return law
