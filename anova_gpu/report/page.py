"""One self-contained HTML page: no scripts, and nothing fetched."""

import base64
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from functools import partial
from html import escape
from typing import Any

from anova_gpu import __version__, plots
from anova_gpu.boundary.extras import import_extra
from anova_gpu.estimator.draws import importance_intervals
from anova_gpu.estimator.model import Model
from anova_gpu.report.assessment import Quality
from anova_gpu.report.charts import charts

_ROWS, _EFFECTS, _PAIRS = 15, 8, 4
_LEAST_SHARE = 1e-3
_CANCELLED = 0.8  # a pair whose group's terms leave less of its spread is no effect of its own
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white; max-width: 68rem;
       margin: 2rem auto; padding: 0 1rem; overflow-wrap: anywhere }
h1 { margin-bottom: 0 } h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
p, li { max-width: 48rem } .quiet { color: #555 }
.grid { display: grid; grid-template-columns: repeat(auto-fill, minmax(min(26rem, 100%), 1fr));
        gap: 1rem 2.5rem; align-items: start }
img, table { width: 100% } table { border-collapse: collapse }
th, td { text-align: left; padding: .2rem .5rem; border-bottom: 1px solid #eee }
.number { text-align: right; font-variant-numeric: tabular-nums; white-space: nowrap }
.bar { width: 18% } .bar div { height: .8rem; background: #2166ac }
"""


def render(
    model: Any, target: str, about: str, quality: Quality | None, rows: Any, notes: Sequence[str]
) -> str:
    """`rows` are training rows, which show where the data lie."""
    fitted: Model = model._model
    names, ranked = fitted.encoder.names, fitted.ranking()
    ends = importance_intervals(fitted, fitted.encoder.read(rows), _ROWS, 0.9)
    ranking = [(" + ".join(names[c] for c in own), share) for own, share in ranked.items()]
    terms = [(" & ".join(names[c] for c in term), share) for term, share in fitted.shares.items()]
    leading = [term for term, share in fitted.shares.items() if share >= _LEAST_SHARE]
    effects = [
        _picture(partial(plots.main_effect, model, *term, rows), f"main effect of {names[term[0]]}")
        for term in [term for term in leading if len(term) == 1][:_EFFECTS]
    ]
    telling = [
        term
        for term in leading
        if len(term) == 2
        and term[1] not in fitted.group_of(term[0])
        and fitted.strengths[term] >= _CANCELLED * fitted.spreads[term]
    ]
    pairs = [
        _picture(
            partial(plots.pair, model, a, b, rows), f"interaction of {names[a]} and {names[b]}", 4
        )
        for a, b in telling[:_PAIRS]
    ]
    sections = [
        f"<h1>What drives {escape(target)}</h1><p class=quiet>{escape(about)}</p>",
        "<h2>Fit quality</h2>",
        *(
            f"<p><strong>{escape(line[0].upper() + line[1:])}.</strong></p>"
            for line in model._model.verdict()
        ),
        _quality(fitted, quality, target),
        "<h2>Notes and warnings about the data</h2>",
        "<ul>" + "".join(f"<li>{escape(note)}</li>" for note in notes) + "</ul>"
        if notes
        else "<p>None.</p>",
        "<h2>Ranking and terms</h2><p>A term's importance is its share of the variance of all "
        "terms over the training rows. A column gets an equal part of each term that it is in. "
        "Columns joined by + stand in for one another, and count as one. These figures describe "
        "the model, not causes.</p>",
        _grid([_shares("column", ranking, list(zip(*ends, strict=True))), _shares("term", terms)]),
        f"<h2>Effect curves</h2><p>Effects add up to {escape(fitted.link())}"
        f"{', so each is shown as a factor' if fitted.power else ''}. A curve is what its column "
        "adds with all else equal. A red line is the mean prediction of the rows that have the "
        "value, whose other columns differ too. For a column that others stand in for, all else "
        "is never equal, so its curve is that of the whole group in the data. Bands and bars are "
        "90 % intervals; ticks mark training rows.</p>",
        _grid(effects) if effects else "<p>No column has a notable effect of its own.</p>",
        "<h2>Pair maps</h2><p>What two columns add together, beyond their own curves: blue means "
        "less than the two curves say, and not that either curve turns downwards. Dots are "
        "training rows; where there are none, the map is extrapolation.</p>",
        _grid(pairs) if pairs else "<p>No pair of columns has a notable interaction.</p>",
        f"<p class=quiet>Made by anova-gpu {__version__}.</p>",
    ]
    return (
        "<!doctype html>\n<html lang=en><head><meta charset=utf-8>"
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name=viewport content="width=device-width, initial-scale=1">'
        f"<title>{escape(target)}: anova-gpu report</title><style>{_STYLE}</style></head><body>\n"
        + "\n".join(sections)
        + "\n</body></html>\n"
    )


def _quality(model: Model, quality: Quality | None, target: str) -> str:
    if quality is None:
        return "<p>No rows were held out for a test.</p>"
    cells = "".join(
        f"<tr><td>{name}<td class=number>{own}" for name, own in quality.figures.items()
    )
    pictures = (_picture(draw, about) for about, draw in charts(model, quality, target).items())
    return f"<p>On {len(quality.y):,} held-out rows, which the model has not seen.</p>" + _grid(
        [f"<table>{cells}</table>", *pictures]
    )


def _shares(
    title: str, shares: Sequence[tuple[str, float]], intervals: Sequence[tuple[float, float]] = ()
) -> str:
    heading = "<th class=number>90 % interval" if intervals else ""
    rows = [f"<tr><th>{title}<th class=number>importance{heading}<th>"]
    for number, (name, share) in enumerate(shares[:_ROWS]):
        bar = f'<div style="width:{share / (shares[0][1] or 1):.1%}"></div>'
        ends = (
            "<td class='number quiet'>{:.1%} to {:.1%}".format(*intervals[number])
            if intervals
            else ""
        )
        rows.append(f"<tr><td>{escape(name)}<td class=number>{share:.2%}{ends}<td class=bar>{bar}")
    if rest := [share for _, share in shares[_ROWS:]]:
        rows.append(
            f"<tr class=quiet><td>{len(rest)} more<td class=number>{sum(rest):.2%}<td colspan=2>"
        )
    return f"<table>{''.join(rows)}</table>"


def _grid(items: Iterable[str]) -> str:
    return f"<div class=grid>{''.join(items)}</div>"


def _picture(draw: Callable[..., Any], description: str, height: float = 3.3) -> str:
    """As SVG whose labels the browser sets, in any script; inside an <img>, it can run nothing."""
    matplotlib, buffer = import_extra("matplotlib", "plots"), io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "anova-gpu", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        figure = import_extra("matplotlib.figure", "plots").Figure(
            (5.4, height), layout="constrained"
        )
        draw(ax=figure.subplots())
        figure.savefig(buffer, format="svg", dpi=130, metadata=dict.fromkeys(("Date", "Creator")))
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'
