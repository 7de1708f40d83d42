"""Cutting the lines of a printed table into cells, by the blank gutters that run through them.

In a crowded table the columns are one blank apart, as the words of a header are. The headers that the run
itself prints tell the two apart.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Sequence
from itertools import zip_longest

from msgspec import Struct

from procmix.compare.sheet import is_figure

_PHRASE = re.compile(r"\S+(?: \S+)*")
_GLUE = "\0"  # stands for a blank inside a known header


class _Band(Struct, frozen=True):
    """The characters start <= i < stop of every line."""

    start: int
    stop: int

    def of(self, lines: Sequence[str]) -> list[str]:
        return [line[self.start : self.stop].strip() for line in lines]


def phrases(line: str) -> list[str]:
    """The pieces of a line that two or more blanks separate."""
    return _PHRASE.findall(line)


def cut(
    header: Sequence[str], body: Sequence[str], known: Collection[str]
) -> tuple[tuple[str, ...], list[tuple[str, ...]]]:
    """The column headers, with stacked lines joined, and the rows."""
    if not header:
        return ("", ""), [_label_and_value(line, body[0]) for line in body]
    header = [_glued(line, known) for line in header]
    bands = [part for band in _headed_bands(header[-1], body, known) for part in _split_figures(band, body)]
    return _headers(header, bands), list(zip(*(band.of(body) for band in bands), strict=True))


def _label_and_value(line: str, first_line: str) -> tuple[str, str]:
    label, *values = phrases(line)
    if values and is_figure(values[-1]):
        return " ".join([label, *values[:-1]]), values[-1]  # "AIC  (smaller is better)" has two blanks
    if not values and line.index(label) > len(first_line) - len(first_line.lstrip()) + 1:
        return "", label  # the rest of a wrapped value
    return label, " ".join(values)


def _glued(line: str, known: Collection[str]) -> str:
    for phrase in sorted(
        (phrase for phrase in known if " " in phrase and phrase in line), key=len, reverse=True
    ):
        line = re.sub(rf"(?<!\S){re.escape(phrase)}(?!\S)", lambda found: found[0].replace(" ", _GLUE), line)
    return line


def _inked(lines: Sequence[str], pattern: str = r"#+") -> list[_Band]:
    columns = zip_longest(*lines, fillvalue=" ")
    ink = "".join(" " if column.count(" ") == len(column) else "#" for column in columns)
    return [_Band(*found.span()) for found in re.finditer(pattern, ink)]


def _headed_bands(header: str, body: Sequence[str], known: Collection[str]) -> list[_Band]:
    """One band for each header, since a gutter can also run by chance through a column."""
    bands: list[_Band] = []
    for band in _inked([header, *body]):
        if bands and not _separate(bands[-1], band, header, body, known):
            band = _Band(bands.pop().start, band.stop)
        bands.append(band)
    return bands


def _separate(left: _Band, right: _Band, header: str, body: Sequence[str], known: Collection[str]) -> bool:
    left_cells = [cell for cell in left.of(body) if cell]
    wide = right.start - left.stop > 1
    if _only_dots(left, header, body) or _only_dots(right, header, body):
        return _only_dots(right, header, body)
    if not right.of([header])[0]:
        return wide and _all_figures(left_cells) and _all_figures([cell for cell in right.of(body) if cell])
    return wide or bool(left_cells) or left.of([header])[0].replace(_GLUE, " ") in known


def _only_dots(band: _Band, header: str, body: Sequence[str]) -> bool:
    """Missing values stand where the decimal point would, which can be left of their header."""
    return not band.of([header])[0] and set(band.of(body)) <= {".", ""}


def _split_figures(band: _Band, body: Sequence[str]) -> list[_Band]:
    """Columns of figures under one header, such as "95% Confidence Limits"."""
    lines = [line[band.start : band.stop] for line in body]
    parts = _inked(lines, r"#+(?: #+)*")
    if len(parts) < 2 or not all(_all_figures(part.of(lines)) for part in parts):
        return [band]
    return [_Band(band.start + part.start, band.start + part.stop) for part in parts]


def _all_figures(cells: Sequence[str]) -> bool:
    return bool(cells) and all(map(is_figure, cells))


def _headers(lines: Sequence[str], bands: Sequence[_Band]) -> tuple[str, ...]:
    """A word heads every column below it. One above a gutter belongs to the column on its right."""
    words: dict[_Band, list[str]] = {band: [] for band in bands}
    for word in (word for line in lines for word in re.finditer(r"\S+", line)):
        onwards = [band for band in bands if word.start() < band.stop] or [bands[-1]]
        for band in [band for band in onwards if band.start < word.end()] or onwards[:1]:
            words[band].append(word[0].replace(_GLUE, " "))
    return tuple(" ".join(stack) for stack in words.values())
