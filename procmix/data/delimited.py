"""Reads CSV and its relatives.

Python's csv module splits a small file, which spares the import of Polars, and Polars splits a large one.
Either way the header is found by `grid` and the columns are typed by `cells`. A file of middling size
that holds only numbers goes to `plain_csv`, which is quicker than both.
"""

from __future__ import annotations

import csv
import io
import re
from collections import Counter, deque
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import TYPE_CHECKING

from msgspec import Struct

from procmix.data.cells import COMMA, MISSING_TEXT, PLAIN_NUMBER, POINT, Cells, Typing, proven_notations
from procmix.data.dataset import Dataset, Variable, column_names
from procmix.data.files import decode, read_bytes, wide_encoding
from procmix.data.frames import distinct_texts, exceeds_exact_integers
from procmix.data.grid import HEAD_ROWS, Layout, ReadOptions, Row, find_layout, read_rows
from procmix.data.plain_csv import read_numbers
from procmix.diagnostics import Log, Position, ProcmixError
from procmix.structs import replace

if TYPE_CHECKING:
    import polars as pl

LARGE_FILE = 1 << 20  # bytes; from here Polars repays its import
PLAIN_FILE = range(1 << 15, 1 << 25)  # bytes; the sizes for which `plain_csv` is the quickest
_HEAD_BYTES = 1 << 16
_SAMPLE_ROWS = 1000
_DECLARED_DELIMITER = re.compile(r'"?sep=(.)"?\s*', re.IGNORECASE)


def read_delimited(path: Path, name: str, log: Log, options: ReadOptions) -> Dataset:
    size = path.stat().st_size if path.is_file() else 0
    readers = [_read_plain] * (size in PLAIN_FILE) + [_read_large] * (size >= LARGE_FILE)
    head = read_bytes(path, _HEAD_BYTES) if readers else b""
    if not wide_encoding(head) and not re.search(rb"\r[^\n]|\0", head):
        for read in readers:
            attempt = Log()
            with suppress(UnicodeDecodeError):
                if (data := read(path, str(path), name, attempt, options)) is not None:
                    _repeat(attempt, log)
                    return data
    return read_delimited_bytes(read_bytes(path), name, log, options, str(path))


def read_delimited_bytes(
    content: bytes, name: str, log: Log, options: ReadOptions | None = None, file: str = "<stdin>"
) -> Dataset:
    options = options or ReadOptions()
    text = decode(content, file, log)
    if len(text) >= LARGE_FILE:
        attempt = Log()
        if (data := _read_large(text.encode(), file, name, attempt, options)) is not None:
            _repeat(attempt, log)
            return data
    lines = io.StringIO(text).readlines()
    delimiter = options.delimiter or _guess_delimiter(lines[:HEAD_ROWS])
    return read_rows(
        name, file, list(_rows(lines, delimiter, file)), replace(options, delimiter=delimiter), log
    )


def _repeat(attempt: Log, log: Log) -> None:
    for message in attempt.messages:
        log.add(message)


def _guess_delimiter(lines: Sequence[str]) -> str:
    """The one that splits most lines alike. A comma may be a decimal mark, so it loses a tie."""
    if lines and (declared := _DECLARED_DELIMITER.fullmatch(lines[0])):
        return declared[1]
    bare = [line.strip(" \n") for line in re.sub(r'"[^"]*"', "x", "".join(lines)).split("\n") if line.strip()]

    def agreement(delimiter: str) -> int:
        counts = Counter(
            len(re.findall(" +" if delimiter == " " else re.escape(delimiter), line)) for line in bare
        )
        return max((lines for count, lines in counts.items() if count), default=0)

    best = max("\t;|,", key=agreement)
    if agreement(best) > len(bare) / 2 or agreement(" ") < len(bare):
        return best if agreement(best) else ","
    return " "


def _rows(lines: Iterable[str], delimiter: str, file: str) -> Iterator[Row]:
    """The rows that are not empty."""
    if len(delimiter) != 1 or delimiter in '"\n':
        raise ProcmixError(
            f"The delimiter of {file} must be one character other than a quote, not {delimiter!r}."
        )
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    padded_quote = re.compile(rf'(?<!")" +(?={re.escape(delimiter)}|$)')
    if delimiter != " ":
        lines = (padded_quote.sub('"', line) if '" ' in line else line for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = 1
    try:
        for cells in reader:
            if "".join(cells).strip() and not (line == 1 and cells[0].lower().startswith("sep=")):
                yield Row(line, cells)
            line = reader.line_num + 1
    except csv.Error as error:
        text = f"Line {line} of {file} has a quote that is not closed or is out of place ({error})."
        raise ProcmixError(
            text, Position(file, line), 'Inside a quoted value, write a quote twice: "".'
        ) from None


def _lines(source: Path | bytes) -> Iterator[str]:
    with io.TextIOWrapper(
        source.open("rb") if isinstance(source, Path) else io.BytesIO(source), "utf-8-sig"
    ) as f:
        yield from f


def _head(source: Path | bytes, file: str, options: ReadOptions) -> tuple[str, list[Row]]:
    """The delimiter, and the rows among which the header is."""
    delimiter = options.delimiter or _guess_delimiter(list(islice(_lines(source), HEAD_ROWS)))
    return delimiter, list(islice(_rows(_lines(source), delimiter, file), HEAD_ROWS))


def _read_plain(path: Path, file: str, name: str, log: Log, options: ReadOptions) -> Dataset | None:
    delimiter, head = _head(path, file, options)
    layout = find_layout(file, head, options, log)
    if delimiter != "," or not layout.headings:
        return None
    columns = read_numbers(path, layout.first_line, len(layout.headings))
    if columns is None:
        return None
    return layout.dataset(name, list(map(Variable, column_names(layout.headings, log), columns)), log)


def _read_large(source: Path | bytes, file: str, name: str, log: Log, options: ReadOptions) -> Dataset | None:
    """None if the file is too irregular for Polars."""
    delimiter, head = _head(source, file, options)
    if delimiter == " " or not delimiter.isascii():
        return None
    large = _LargeFile(source, delimiter, find_layout(file, head, options, log))
    names = column_names(large.layout.headings, log)
    sample = large.sample()
    proven = proven_notations(sample)
    has_points = COMMA not in proven and (POINT in proven or delimiter != ";")
    plain = [has_points and all(map(_is_plain, cells.texts)) for cells in sample]
    frame = large.frame(plain, log)
    if frame is None and (frame := large.frame([False] * len(names), log)) is None:
        return None
    triples = zip(names, frame.columns, plain, strict=True)
    columns = [_column(column, frame.drop_in_place(key), is_plain) for column, key, is_plain in triples]
    texts = [column for column in columns if isinstance(column, Cells)]
    typed = iter(Typing(delimiter, large.locate, log).variables(texts, proven))
    return large.layout.dataset(name, [next(typed) if isinstance(c, Cells) else c for c in columns], log)


class _LargeFile(Struct, frozen=True):
    source: Path | bytes  # UTF-8
    delimiter: str
    layout: Layout

    def rows(self, log: Log) -> Iterator[Row]:
        return self.layout.data_rows(_rows(_lines(self.source), self.delimiter, self.layout.file), log)

    def locate(self, row: int) -> Position:
        return Position(self.layout.file, deque(islice(self.rows(Log()), row + 1), maxlen=1)[0].line)

    def sample(self) -> list[Cells]:
        rows = [row.cells for row in islice(self.rows(Log()), _SAMPLE_ROWS)]
        return [Cells.of("", [row[index] for row in rows]) for index in range(len(self.layout.headings))]

    def frame(self, as_numbers: Sequence[bool], log: Log) -> pl.DataFrame | None:
        import polars as pl

        try:
            frame = pl.read_csv(
                self.source,
                has_header=False,
                schema={
                    str(index): pl.Float64 if flag else pl.String for index, flag in enumerate(as_numbers)
                },
                separator=self.delimiter,
                skip_lines=self.layout.first_line - 1,
                glob=False,
            )
        except pl.exceptions.PolarsError:
            return None
        if any(exceeds_exact_integers(column) for column in frame.iter_columns() if column.dtype.is_float()):
            return None
        return self._without_empty_rows(frame, log)

    def _without_empty_rows(self, frame: pl.DataFrame, log: Log) -> pl.DataFrame | None:
        import polars as pl

        if not frame.to_series(-1).has_nulls():
            return frame
        frame = frame.filter(pl.any_horizontal(pl.all().is_not_null()))
        # Polars pads a short row without a word, and cannot tell an empty row from one of missing values.
        return frame if sum(1 for _ in self.rows(log)) == len(frame) else None


def _is_plain(text: str) -> bool:
    """Whether Polars and `cells` read it alike."""
    return text in MISSING_TEXT or bool(PLAIN_NUMBER.fullmatch(text))


def _column(name: str, column: pl.Series, is_plain: bool) -> Variable | Cells:
    import polars as pl

    if column.dtype.is_float():
        return Variable(name, column.to_numpy())
    if is_plain:
        trimmed = column.fill_null("").str.strip_chars()
        numbers = trimmed.cast(pl.Float64, strict=False)
        if set(trimmed.filter(numbers.is_null()).unique()) <= MISSING_TEXT and not exceeds_exact_integers(
            numbers
        ):
            return Variable(name, numbers.to_numpy())
    texts, codes = distinct_texts(column)
    return Cells(name, [text.strip() for text in texts], codes)
