"""What a report is made of, and its HTML. Every string but a plot's SVG is escaped on its way into the page."""

import gzip
import json
from base64 import b64encode
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from hashlib import sha256
from importlib.metadata import version
from importlib.resources import files
from typing import Any, ClassVar, NamedTuple

from jinja2 import Environment, StrictUndefined
from markupsafe import Markup

from pacer._support.text import printable

# Okabe and Ito's colours, which colour-blind readers can tell apart, then some of Tol's.
_COLORS = (
    *("#0072b2", "#d55e00", "#009e73", "#cc79a7", "#e69f00", "#56b4e9"),
    *("#332288", "#882255", "#999933", "#44aa99", "#8c613c", "#aa4499"),
)
INK, GREY, PALE = "#1f2937", "#667085", "#c3cbd6"
_LONGEST_NAME = 120
_PHONE_FIGURES = 28  # characters of figures, which is what fits in 320 pixels beside a short label
_PHONE_CELL = 20  # characters. A longer cell is a sentence or a long name, and needs a line of its own.


def color(index: int) -> str:
    return _COLORS[index % len(_COLORS)]


class Stat(NamedTuple):
    label: str
    figure: str
    detail: str


class Key(NamedTuple):
    """An entry of a legend."""

    label: str
    color: str
    style: str


@dataclass(frozen=True)
class Plot:
    kind: ClassVar[str] = "plot"
    title: str
    caption: str
    svg: Markup
    keys: Sequence[Key]


class Bar(NamedTuple):
    label: str
    size: float
    figure: str
    color: str
    error: float = 0.0


@dataclass(frozen=True)
class Bars:
    """Drawn by the browser, which has the fonts for any name."""

    kind: ClassVar[str] = "bars"
    title: str
    caption: str
    bars: Sequence[Bar]
    marks: Sequence[tuple[float, str]] = ()
    """Dashed lines across the bars, with their labels."""

    def place(self, number: float) -> float:
        """In per cent of the track's width."""
        ends = [bar.size + side * bar.error for bar in self.bars for side in (-1, 1)]
        ends += [0.0, *(at for at, _ in self.marks)]
        low, high = min(ends), max(ends)
        return round((number - low) / (high - low) * 100, 2) if high > low else 0.0


@dataclass(frozen=True)
class Note:
    """Stands where a chart would have nothing to show."""

    kind: ClassVar[str] = "note"
    title: str
    caption: str


class Best(str):
    """A cell to set in bold."""


@dataclass(frozen=True)
class Table:
    kind: ClassVar[str] = "table"
    title: str
    caption: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    labels: int = 1
    """How many of the first columns are text."""

    @property
    def stacks(self) -> bool:
        """Whether, on a phone, each row becomes a block of labelled cells."""
        widths = [max(map(len, column)) for column in zip(self.header, *self.rows, strict=True)]
        return self.labels > 1 or widths[0] > _PHONE_CELL or sum(widths[1:]) > _PHONE_FIGURES


@dataclass(frozen=True)
class Explorer(Table):
    """A table of which `rows` are only the first. `explorer.js` finds, sorts and opens all those in `content`."""

    content: Mapping[str, Any] = field(default_factory=dict)

    @property
    def packed(self) -> Markup:
        """Base64 has no sign that could end an element."""
        text = json.dumps(self.content, separators=(",", ":"), allow_nan=False)
        return Markup(b64encode(gzip.compress(text.encode(), 6, mtime=0)).decode())


Card = Plot | Bars | Note | Table


class Section(NamedTuple):
    title: str
    cards: Sequence[Card]
    stats: Sequence[Stat] = ()


class Page(NamedTuple):
    title: str
    summary: str
    stats: Sequence[Stat]
    sections: Sequence[Section]


def render(page: Page) -> str:
    environment = Environment(
        autoescape=True, undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, finalize=_visible
    )
    environment.filters["name"] = shortened
    environment.tests["best"] = lambda cell: isinstance(cell, Best)
    environment.tests["long"] = lambda cell: len(cell) > _PHONE_CELL
    folder = files("replay.report")
    template = environment.from_string((folder / "page.html.jinja").read_text(encoding="utf-8"))
    style = Markup((folder / "page.css").read_text(encoding="utf-8"))
    script = (folder / "explorer.js").read_text(encoding="utf-8")
    explores = any(isinstance(card, Explorer) for section in page.sections for card in section.cards)
    digest = b64encode(sha256(script.encode()).digest()).decode()
    return template.render(
        page=page,
        style=style,
        script=Markup(script * explores),
        digest=digest,
        version=version("budget-pacer"),
    )


def _visible(cell: object) -> object:
    """Control characters would vanish, or turn the text around them backwards."""
    return printable(cell) if isinstance(cell, str) and not isinstance(cell, Markup) else cell


def shortened(name: str) -> str:
    return name if len(name) <= _LONGEST_NAME else f"{name[:_LONGEST_NAME]}…"
