"""Self-contained HTML. Every value from outside passes through `escape` here, and the page allows no script."""

import base64
from collections.abc import Iterable, Sequence
from html import escape
from typing import Any

from gist_select.report._figures import Plot

_STYLE = """
body { font: 15px/1.45 system-ui, sans-serif; color: #0f172a; max-width: 1240px; margin: 1.5rem auto; padding: 0 1rem }
h1 { font-size: 1.45rem; margin: 0 0 .6rem } h2 { font-size: 1.1rem; margin: 1.4rem 0 .4rem }
table { border-collapse: collapse; margin: .4rem 0 }
th, td { text-align: left; padding: .2rem 1.4rem .2rem 0; border-bottom: 1px solid #e2e8f0; overflow-wrap: anywhere }
th { color: #475569; font-weight: 600; overflow-wrap: normal }
p { color: #475569; margin: .3rem 0 } summary { cursor: pointer } .lead { color: inherit; font-size: 1.1rem }
.plots { display: grid; grid-template-columns: repeat(auto-fill, minmax(360px, 1fr)); gap: .8rem; margin-top: 1rem }
.wide { grid-template-columns: repeat(auto-fill, minmax(min(480px, 100%), 1fr)) }
pre { background: #f1f5f9; padding: .6rem .8rem; overflow-x: auto; font-size: 13px; user-select: all }
figure { margin: 0 } .plots img { width: 100% } .plots figcaption { font-weight: 600 }
.thumbs { display: flex; flex-wrap: wrap; gap: .5rem } .thumbs img { height: 64px; margin-right: 2px }
.thumbs figcaption { font-size: 11px; color: #475569; max-width: 132px; overflow-wrap: anywhere }
.texts { width: 100%; table-layout: fixed } .texts td { white-space: pre-wrap; vertical-align: top }
.texts th { width: 19rem; font-size: 13px; font-weight: 400; vertical-align: top; overflow-wrap: anywhere }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"

View = bytes | str | None  # A PNG, a text, or nothing to show.


def text(value: Any) -> str:
    return escape("" if value is None else f"{value:.5g}" if isinstance(value, float) else str(value))


def lead(sentence: str) -> str:
    return f'<p class="lead">{text(sentence)}</p>'


def _image(png: bytes, description: str) -> str:
    return f'<img alt="{text(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'


class Bold(str):
    """A cell that stands out in its table."""


def table(names: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return f"<td><b>{text(value)}</b></td>" if isinstance(value, Bold) else f"<td>{text(value)}</td>"

    body = "".join("<tr>" + "".join(map(cell, row)) + "</tr>" for row in rows)
    return "<table><tr>" + "".join(f"<th>{text(name)}</th>" for name in names) + f"</tr>{body}</table>"


def paragraph(sentence: str) -> str:
    return f"<p>{text(sentence)}</p>"


def heading(title: str) -> str:
    return f"<h2>{text(title)}</h2>"


def verbatim(content: str) -> str:
    """Text to copy. One click selects all of it."""
    return f"<pre>{text(content)}</pre>"


def plots(items: Iterable[Plot], wide: bool = False) -> str:
    figures = (
        f"<figure><figcaption>{text(plot.title)}</figcaption>{_image(plot.png, plot.title)}</figure>" for plot in items
    )
    return f'<div class="plots{" wide" * wide}">{"".join(figures)}</div>'


def gallery(title: str, groups: Sequence[tuple[str, Sequence[View]]], advice: str = "") -> str:
    """Groups of images side by side, or of texts in the rows of a table."""
    opening = heading(title) + (advice and paragraph(advice))
    if any(isinstance(view, bytes) for _, views in groups for view in views):
        figures = "".join(
            f"<figure>{''.join(_image(png, caption) for png in pngs if isinstance(png, bytes))}"
            f"<figcaption>{text(caption)}</figcaption></figure>"
            for caption, pngs in groups
        )
        return f'{opening}<div class="thumbs">{figures}</div>'
    rows = "".join(
        f"<tr><th>{text(caption)}</th>"
        + "".join(f'<td dir="auto">{text(view)}</td>' for view in views if view is not None)
        + "</tr>"
        for caption, views in groups
    )
    return rows and f'{opening}<table class="texts">{rows}</table>'


def details(title: str, body: str) -> str:
    """A section that opens on a click."""
    return f"<details><summary>{text(title)}</summary>{body}</details>"


def folded(title: str, other_page: str) -> str:
    """The body of another of our pages, as such a section."""
    return details(title, other_page.partition("</h1>")[2].rpartition("</body>")[0])


def page(title: str, parts: Iterable[str]) -> str:
    return (
        f'<!doctype html><html lang="en"><head><meta charset="utf-8">'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
        f'<meta name="viewport" content="width=device-width"><title>{text(title)}</title><style>{_STYLE}</style></head>'
        f"<body><h1>{text(title)}</h1>{''.join(parts)}</body></html>\n"
    )
