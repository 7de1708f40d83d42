"""The rules that turn the text cells of a file into numeric, date or character variables."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from unicodedata import normalize

import numpy as np
from msgspec import Struct

from procmix.arrays import Floats, Ints
from procmix.data.dataset import Stray, Variable
from procmix.data.informats import informat
from procmix.data.levels import EXACT_INTEGERS
from procmix.diagnostics import Log, Position

_SPECIAL_MISSING = [f".{letter}" for letter in "_ABCDEFGHIJKLMNOPQRSTUVWXYZabcdefghijklmnopqrstuvwxyz"]
MISSING_TEXT = frozenset(["", ".", "NA", "#N/A", *_SPECIAL_MISSING])
_MISSING_NUMBERS = frozenset(["nan", "n/a", "na", "null", "<na>", "#n/a", "\\n", *MISSING_TEXT])
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
PLAIN_NUMBER = re.compile(r"-?(?:[0-9]{1,15}(?:\.[0-9]*)?|\.[0-9]+)(?:[Ee][-+]?[0-9]+)?")
_PLAIN_COLUMN = re.compile(rf"(?:(?:{PLAIN_NUMBER.pattern})?+\0)*+")
_DAY_AND_MONTH = re.compile(r"\d\d?[-/.]\d\d?[-/.]\d{4}")
# pattern, informat, format
_DATES = [
    (re.compile(r"\d{4}[-/]\d\d[-/]\d\d( 00:00:00)?"), "ANYDTDTE.", "YYMMDD10."),
    (re.compile(r"\d{4}-\d\d-\d\d[T ]\d\d:\d\d(:[\d.]+)?"), "E8601DT.", "E8601DT19."),
    (re.compile(r"\d\d?[- ]?[A-Za-z]{3}[- ]?\d{4}"), "DATE.", "DATE9."),
    (re.compile(r"\d\d[A-Za-z]{3}\d{4}:\d\d:\d\d:[\d.]+"), "DATETIME.", "DATETIME19."),
    (re.compile(r"\d\d?:[0-5]\d:[0-5]\d"), "TIME.", "TIME8."),
    (_DAY_AND_MONTH, "MMDDYY.", "MMDDYY10."),
    (_DAY_AND_MONTH, "DDMMYY.", "DDMMYY10."),
]


class Notation:
    """A way to write numbers: a decimal mark, and the marks that may group thousands."""

    def __init__(self, point: str, grouping: str) -> None:
        self.point = point
        grouping += " \u00a0\u202f\u2009'\u2019"
        mark = re.escape(point)
        whole = rf"(?:[0-9]+|[1-9][0-9]{{0,2}}(?:[{grouping}][0-9]{{3}})+)"
        self._pattern = re.compile(
            rf"[-+\u2212]?\$?(?:{whole}(?:{mark}[0-9]*)?|{mark}[0-9]+)(?:[Ee][-+]?[0-9]+)?"
        )
        self._standard = str.maketrans(point + "\u2212", ".-", grouping + "$")

    def number(self, text: str) -> float | None:
        if self._pattern.fullmatch(text):
            value = float(text.translate(self._standard))
            is_long_code = abs(value) >= EXACT_INTEGERS and text.isdigit() and int(value) != int(text)
            return None if is_long_code else value
        if text.lower() in _MISSING_NUMBERS:
            return math.nan
        return float(text) if _INFINITY.fullmatch(text) else None

    def leading_numbers(self, texts: Sequence[str]) -> Floats:
        """The values of the texts before the first that is not a number."""
        if self.point == "." and _PLAIN_COLUMN.fullmatch("\0".join(texts) + "\0"):  # the usual case, quickly
            return np.array([text or "nan" for text in texts], dtype=float)
        return np.array(list(iter(map(self.number, texts).__next__, None)), dtype=float)


POINT = Notation(".", ",")
COMMA = Notation(",", ".")


class Cells(Struct, frozen=True, eq=False):
    """A column as its distinct trimmed texts, and for each row which of them it holds."""

    name: str
    texts: list[str]
    codes: Ints

    @classmethod
    def of(cls, name: str, cells: Sequence[str]) -> Cells:
        code_of = {cell: code for code, cell in enumerate(dict.fromkeys(cells))}
        codes = np.fromiter(map(code_of.__getitem__, cells), np.int32, len(cells))
        return cls(name, [cell.strip() for cell in code_of], codes)


class _Readings(Struct, frozen=True, eq=False):
    """A column's numbers in each notation that fits all of it."""

    cells: Cells
    numbers: dict[Notation, Floats]

    @classmethod
    def of(cls, cells: Cells) -> _Readings:
        has_mark = any("," in text or "." in text[:-1] for text in cells.texts)
        tried = {
            each: each.leading_numbers(cells.texts) for each in ([POINT, COMMA] if has_mark else [POINT])
        }
        fitting = {each: values for each, values in tried.items() if len(values) == len(cells.texts)}
        if fitting and not has_mark:
            fitting[COMMA] = fitting[POINT]
        return cls(cells, fitting)

    @property
    def is_ambiguous(self) -> bool:
        """Whether it has a value like 1,234 and none that shows what the mark means."""
        both = len(self.numbers) == 2
        return both and not np.array_equal(self.numbers[POINT], self.numbers[COMMA], equal_nan=True)


def proven_notations(columns: Iterable[Cells]) -> frozenset[Notation]:
    return _proven(map(_Readings.of, columns))


def _proven(readings: Iterable[_Readings]) -> frozenset[Notation]:
    """Those in which alone some column can be read."""
    return frozenset(next(iter(each.numbers)) for each in readings if len(each.numbers) == 1)


class Typing(Struct, frozen=True):
    """Types the columns of one file. A column is numeric only if every cell is a number or missing."""

    delimiter: str
    locate: Callable[[int], Position]  # where a row is in the file
    log: Log

    def variables(
        self, columns: Sequence[Cells], proven: frozenset[Notation] = frozenset()
    ) -> list[Variable]:
        """`proven` is what any other columns of the file have shown."""
        readings = [_Readings.of(cells) for cells in columns]
        proven |= _proven(readings)
        return [self._variable(each, proven) for each in readings]

    def _variable(self, readings: _Readings, proven: frozenset[Notation]) -> Variable:
        cells = readings.cells
        if not readings.numbers:
            return self._not_numbers(cells, proven)
        if not readings.is_ambiguous:
            return Variable(cells.name, next(iter(readings.numbers.values()))[cells.codes])
        code = int(np.argmax(np.abs(readings.numbers[POINT] - readings.numbers[COMMA]) > 0))
        text = cells.texts[code]
        notation = next(iter(proven)) if len(proven) == 1 else self._customary(text)
        if notation is None:
            cause = f'"{text}", which could be {POINT.number(text):.15g} or {COMMA.number(text):.15g}'
            hint = "Save the file without thousands separators, or convert with the COMMA or COMMAX informat."
            return self._character(cells, self._noted(cells, Stray(cause, self._place(cells, code), hint)))
        if "," in text or notation is COMMA:
            self.log.note(f'In column {cells.name}, "{text}" is read as {notation.number(text):.15g}.')
        return Variable(cells.name, readings.numbers[notation][cells.codes])

    def _not_numbers(self, cells: Cells, proven: frozenset[Notation]) -> Variable:
        dates = list(_dates(cells))
        if len(dates) < 2:
            return dates[0] if dates else self._character(cells, self._stray_word(cells, proven))
        code = next(code for code, text in enumerate(cells.texts) if text not in MISSING_TEXT)
        cause = f'"{cells.texts[code]}", and no date shows whether the day or the month comes first'
        hint = "Convert it with the MMDDYY or DDMMYY informat."
        return self._character(cells, self._noted(cells, Stray(cause, self._place(cells, code), hint)))

    def _customary(self, text: str) -> Notation | None:
        """What the delimiter suggests, where the numbers themselves do not tell."""
        if self.delimiter == ";":
            return COMMA if "," in text else None
        return POINT if self.delimiter == "," or "." in text else None

    def _place(self, cells: Cells, code: int) -> Position:
        return self.locate(int(np.argmax(cells.codes == code)))

    def _stray_word(self, cells: Cells, proven: frozenset[Notation]) -> Stray:
        sample = [cells.texts[code] for code in cells.codes[:: len(cells.codes) // 200 + 1]]
        sample = [text for text in sample if text not in MISSING_TEXT]
        hits = {
            each: sum(each.number(text) is not None for text in sample) for each in [*proven, POINT, COMMA]
        }
        notation = max(hits, key=hits.__getitem__)
        code = len(notation.leading_numbers(cells.texts))
        text = cells.texts[code]
        is_digits = text.isascii() and text.isdigit()
        problem = "has too many digits for a number" if is_digits else "is not a number"
        hint = "Correct the value, or leave it empty if it is missing."
        stray = Stray(f'"{text}", which {problem}', self._place(cells, code), hint)
        return self._noted(cells, stray) if hits[notation] > len(sample) / 2 else stray

    def _noted(self, cells: Cells, stray: Stray) -> Stray:
        self.log.note(f"Column {cells.name} is read as character, because {stray}.")
        return stray

    def _character(self, cells: Cells, stray: Stray) -> Variable:
        if marks := sorted(MISSING_TEXT.intersection(cells.texts) - {""}):
            self.log.note(f'In column {cells.name}, "{marks[-1]}" is read as a missing value.')
        # An accent may be saved apart from its letter, which must not make another level.
        texts = ["" if text in MISSING_TEXT else normalize("NFC", text) for text in cells.texts]
        return Variable(cells.name, np.array(texts, dtype=object)[cells.codes], stray=stray)


def _dates(cells: Cells) -> Iterator[Variable]:
    """Each reading as dates or times that fits all the cells."""
    for pattern, informat_name, format_name in _DATES:
        if all(text in MISSING_TEXT or pattern.fullmatch(text) for text in cells.texts):
            read = informat(informat_name).read
            with suppress(ValueError):
                values = np.array([math.nan if text in MISSING_TEXT else read(text) for text in cells.texts])
                yield Variable(cells.name, values[cells.codes], format=format_name)
