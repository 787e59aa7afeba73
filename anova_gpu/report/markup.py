"""The parts of a page that has no scripts and fetches nothing. All text is escaped here."""

import base64
import html
import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from typing import Any

from anova_gpu.boundary.extras import import_extra
from anova_gpu.boundary.text import printable
from anova_gpu.boundary.version import __version__

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_PICTURE_INCHES = 4.6  # its text can still be read at a phone's width
# Every rule names the report's own class, so that a notebook around it keeps its look.
_STYLE = """
.anova { font: 16px/1.5 system-ui, sans-serif; color: #1c1c1c; background: white;
  max-width: 64rem; margin: 0 auto; padding: 1rem; overflow-wrap: normal; hyphens: none }
.anova h1 { margin: 0; font-size: 1.8em; line-height: 1.25 }
.anova h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.anova h3 { margin: 1rem 0 0; font-size: 1em }
.anova h3 small { font-weight: normal; color: #555 }
.anova :is(h1, h3, p, ul, .wide) { overflow-x: auto }
.anova :is(p, ul) { max-width: 48rem }
.anova summary { color: #2166ac; cursor: pointer; font-size: .9em }
.anova .quiet { color: #555 }
.anova .grid { display: grid; grid-template-columns: repeat(2, minmax(0, 1fr)); gap: 1rem 2rem;
  align-items: start }
.anova .tables { display: flex; flex-wrap: wrap; gap: 1rem 2rem }
.anova .tables > * { flex: 1 1 auto; max-width: 100% }
.anova img { width: 100%; max-width: 30rem; display: block }
.anova table { width: 100%; border-collapse: collapse; font-size: .9em }
.anova :is(th, td) { text-align: left; padding: .2rem .4rem; border-bottom: 1px solid #eee }
.anova .number { text-align: right; font-variant-numeric: tabular-nums }
.anova td.number { white-space: nowrap }
.anova .bar { height: 3px; background: #2166ac; print-color-adjust: exact }
@media screen and (max-width: 44rem) {
  .anova { padding: .5rem }
  .anova .grid { grid-template-columns: minmax(0, 1fr) }
  .anova tr { display: flex; flex-wrap: wrap; border-bottom: 1px solid #eee }
  .anova :is(th, td) { border: none; padding: .1rem; font-size: .9em; flex: 1 1 100% }
  .anova .number { flex: 1 1 0 }
}
@media print {
  .anova { font-size: 10pt; padding: 0 }
  .anova :is(section, tr, img) { break-inside: avoid }
  .anova :is(h2, h2 + p) { break-after: avoid }
  .anova :is(h1, h3, p, ul, .wide) { overflow-x: visible }
}
"""


def escape(text: str) -> str:
    return html.escape(printable(text))


def fragment(parts: Iterable[str]) -> str:
    return f"<style>{_STYLE}</style><div class=anova>\n" + "\n".join(parts) + "\n</div>"


def document(title: str, body: str) -> str:
    return (
        "<!doctype html>\n<html lang=en><head><meta charset=utf-8>"
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        '<meta name=viewport content="width=device-width, initial-scale=1">'
        f"<title>{escape(title)}</title></head><body>\n{body}\n</body></html>\n"
    )


def heading(text: str, level: int = 2) -> str:
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraph(text: str, is_quiet: bool = False) -> str:
    return f"<p{' class=quiet' * is_quiet}>{escape(text)}</p>"


def bullets(texts: Iterable[str]) -> str:
    return "<ul>" + "".join(f"<li>{escape(text)}</li>" for text in texts) + "</ul>"


def sentences(lines: Iterable[str]) -> str:
    return bullets(line[0].upper() + line[1:] + "." for line in lines)


def signature() -> str:
    return paragraph(f"Made by anova-gpu {__version__}.", is_quiet=True)


def folded(title: str, body: str) -> str:
    """The reader opens it; that takes no script."""
    return f"<details><summary>{escape(title)}</summary>{body}</details>"


def grid(parts: Iterable[str]) -> str:
    return f"<div class=grid>{''.join(parts)}</div>"


def side_by_side(tables: Iterable[str]) -> str:
    """If there is room."""
    return f"<div class=tables>{''.join(tables)}</div>"


def section(title: str, remark: str, body: str) -> str:
    return f"<section><h3>{escape(title)} <small>{escape(remark)}</small></h3>{body}</section>"


def table(header: Sequence[str], rows: Sequence[Sequence[str]], bars: Sequence[float] = ()) -> str:
    """A name and then numbers in each row. `bars`, from 0 to 1, underline the first names."""

    def line(tag: str, cells: Sequence[str], bar: str = "") -> str:
        numbers = "".join(f"<{tag} class=number>{escape(own)}</{tag}>" for own in cells[1:])
        return f"<tr><{tag}>{escape(cells[0])}{bar}</{tag}>{numbers}</tr>"

    drawn = [f'<div class=bar style="width:{own:.1%}"></div>' for own in bars] + [""] * len(rows)
    lines = [line("td", cells, bar) for cells, bar in zip(rows, drawn, strict=False)]
    head = line("th", header) if header else ""
    return f"<div class=wide><table>{head}{''.join(lines)}</table></div>"


def picture(draw: Callable[..., Any], description: str, height: float = 3.0) -> str:
    """As SVG whose labels the browser sets, in any script; inside an <img>, it can run nothing."""
    matplotlib, buffer = import_extra("matplotlib", "plots"), io.BytesIO()
    settings = {"svg.fonttype": "none", "svg.hashsalt": "anova-gpu", "text.usetex": False}
    with matplotlib.rc_context(settings), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
        size = _PICTURE_INCHES, height
        figure = import_extra("matplotlib.figure", "plots").Figure(size, layout="constrained")
        draw(ax=figure.subplots())
        figure.savefig(buffer, format="svg", dpi=150, metadata=dict.fromkeys(("Date", "Creator")))
    data = base64.b64encode(buffer.getvalue()).decode()
    return f'<img alt="{escape(description)}" src="data:image/svg+xml;base64,{data}">'
