"""Reads CSV rows that hold nothing but numbers, in less time than Polars takes to import.

Such rows are a JSON array but for their line ends, so msgspec parses them.
"""

from __future__ import annotations

import struct
from itertools import islice
from pathlib import Path

import numpy as np
from msgspec import DecodeError, json

from procmix.arrays import Floats
from procmix.data.levels import EXACT_INTEGERS

_CHUNK_BYTES = 1 << 16
_NUMBER_CHARACTERS = b"0123456789.-+Ee"


def read_numbers(path: Path, first_line: int, width: int) -> list[Floats] | None:
    """The columns, or None unless each line from `first_line` on has exactly `width` plain numbers."""
    pieces = []
    with path.open("rb") as file:
        list(islice(file, first_line - 1))
        while chunk := file.read(_CHUNK_BYTES) + file.readline():
            if (rows := _rows(chunk.rstrip(b"\r\n"), width)) is None:
                return None
            pieces.append(rows.T.copy())
    return [np.concatenate(column) for column in zip(*pieces, strict=True)] or None


def _rows(lines: bytes, width: int) -> Floats | None:
    if b"\r" in lines:
        lines = lines.replace(b"\r\n", b"\n")
    marks = lines.translate(None, _NUMBER_CHARACTERS) + b"\n"
    if marks != (b"," * (width - 1) + b"\n") * (len(marks) // width):
        return None
    try:
        numbers = json.decode(b"[%b]" % lines.replace(b"\n", b","), type=list[float])
    except DecodeError:
        return None
    values = np.frombuffer(struct.Struct(f"{len(numbers)}d").pack(*numbers))
    is_exact = np.abs(values).max(initial=0.0) < EXACT_INTEGERS  # a longer code must stay text
    return values.reshape(-1, width) if is_exact and len(values) == len(marks) else None
