"""Finding the tables in a page that ODS HTML or procmix wrote."""

from __future__ import annotations

from collections.abc import Sequence
from html.parser import HTMLParser

from msgspec import Struct, field

from procmix.compare.sheet import PRINT, STATUS, Sheet, is_status, procedure_named
from procmix.report.text import plain

_HEADINGS = ("proctitle", "byline", "systemtitle")  # ODS's style classes
_WIDEST_SPAN = 1000  # HTML's own limit


class _Cell(Struct, eq=False):
    columns: int = 1
    rows: int = 1
    heads: bool = False
    parts: list[str] = field(default_factory=list)

    @property
    def text(self) -> str:
        return " ".join(plain("".join(self.parts)).replace("−", "-").split())


class _Grid(Struct):
    summary: str
    rows: list[list[_Cell]] = field(default_factory=list)
    caption: _Cell = field(default_factory=_Cell)
    section: str = ""
    is_layout: bool = False  # it holds headings or other tables


def read_html(text: str) -> tuple[Sheet, ...]:
    reader = _Reader()
    reader.feed(text.replace("<![", "<!"))  # Python's parser raises on a malformed marked section
    reader.close()
    while reader.grids:  # the page was cut short
        reader.handle_endtag("table")
    return tuple(reader.sheets)


class _Reader(HTMLParser):
    def __init__(self) -> None:
        super().__init__()
        self.sheets: list[Sheet] = []
        self.grids: list[_Grid] = []
        self.headings: dict[str, _Cell] = {}
        self.after_table = False
        self.open_tag = ""
        self.open_cell = _Cell()

    def handle_starttag(self, tag: str, attrs: list[tuple[str, str | None]]) -> None:
        attributes = {name: value or "" for name, value in attrs}
        styles = attributes.get("class", "").lower().split()
        if heading := next((style for style in _HEADINGS if style in styles), ""):
            self._start_heading(tag, heading)
        elif tag == "br":
            self.open_cell.parts.append(" ")
        elif tag == "table":
            self._mark_layout()
            self.grids.append(_Grid(attributes.get("summary") or attributes.get("aria-label", "")))
        elif self.grids:
            self._start_in_table(self.grids[-1], tag, attributes, styles)

    def handle_endtag(self, tag: str) -> None:
        if tag in (self.open_tag, "table"):
            self.open_tag, self.open_cell = "", _Cell()
        if tag == "table" and self.grids:
            grid = self.grids.pop()
            by, heading = (self.headings.get(style, _Cell()).text for style in ("byline", "proctitle"))
            if not grid.is_layout and (sheet := _sheet(grid, by, procedure_named(heading))):
                self.sheets.append(sheet)
                self.after_table = True

    def handle_data(self, data: str) -> None:
        self.open_cell.parts.append(data)

    def _mark_layout(self) -> None:
        if self.grids:
            self.grids[-1].is_layout = True

    def _start_heading(self, tag: str, style: str) -> None:
        self._mark_layout()
        if self.after_table:
            self.headings, self.after_table = {}, False
        self.open_tag, self.open_cell = tag, _Cell()
        self.headings.setdefault(style, self.open_cell)

    def _start_in_table(self, grid: _Grid, tag: str, attributes: dict[str, str], styles: list[str]) -> None:
        if tag in ("thead", "tbody", "tfoot"):
            grid.section = tag
        elif tag == "caption":
            self.open_tag, self.open_cell = tag, grid.caption
        elif tag == "tr":
            grid.rows.append([])
        elif tag in ("td", "th") and grid.rows and grid.section != "tfoot":
            heads = grid.section == "thead" or (not grid.section and "header" in styles)
            self.open_tag = tag
            self.open_cell = _Cell(_span(attributes.get("colspan")), _span(attributes.get("rowspan")), heads)
            grid.rows[-1].append(self.open_cell)


def _span(text: str | None) -> int:
    return min(max(int(text), 1), _WIDEST_SPAN) if text and text.isdecimal() and len(text) < 9 else 1


def _sheet(grid: _Grid, by: str, procedure: str) -> Sheet | None:
    rows = _spread([row for row in grid.rows if row])
    head = [row for row in rows if all(cell.heads for cell in row)]
    body = [[cell.text for cell in row] for row in rows if not all(cell.heads for cell in row)]
    if not body:
        return None
    width = max(map(len, rows))
    source, _, title = grid.summary.partition(": ")
    if source.startswith("Procedure "):
        procedure = procedure or source.removeprefix("Procedure ").lower()
    if grid.caption.text:
        title = grid.caption.text
    elif head and len(set(head[0])) == 1 and (width > 1 or len(head) > 1):
        title = head.pop(0)[0].text
    headers = tuple(_header([row[place] for row in head if place < len(row)]) for place in range(width))
    if procedure == "print" or (headers[0] == "Obs" and not procedure):
        title = PRINT
    elif len(body) == width == 1 and is_status(body[0][0]):
        title = STATUS
    cells = tuple((*row, *[""] * (width - len(row))) for row in body)
    return Sheet(title, headers, cells, by, procedure)


def _header(cells: Sequence[_Cell]) -> str:
    return " ".join(cell.text for cell in dict.fromkeys(cells)).strip()


def _spread(rows: list[list[_Cell]]) -> list[list[_Cell]]:
    """The rows with a spanning cell repeated in every place that it covers."""
    covered_until: dict[int, tuple[int, _Cell]] = {}
    spread = []
    for number, row in enumerate(rows):
        places = {place: cell for place, (end, cell) in covered_until.items() if number < end}
        place = 0
        for cell in row:
            while place in places:
                place += 1
            for covered in range(place, place + cell.columns):
                places[covered], covered_until[covered] = cell, (number + cell.rows, cell)
        spread.append([places[place] for place in sorted(places)])
    return spread
