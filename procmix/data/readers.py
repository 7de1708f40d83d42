"""Reads a data file of any supported kind."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from procmix.data.dataset import Dataset, Variable
from procmix.data.delimited import read_delimited
from procmix.data.files import find_file, read_bytes, reading
from procmix.data.frames import to_dataset
from procmix.data.grid import ReadOptions, Row, read_rows
from procmix.data.parquet import parquet_files, read_parquet
from procmix.diagnostics import Log, Position, ProcmixError, did_you_mean
from procmix.structs import replace

__all__ = ["KINDS", "ReadOptions", "read_file"]

# File endings and DBMS= values, in the order in which a library prefers them.
KINDS = {
    "parquet": "parquet",
    "sas7bdat": "sas7bdat",
    **dict.fromkeys(["xpt", "xport"], "xport"),
    **dict.fromkeys(["csv", "tsv", "tab", "dlm", "txt"], "delimited"),
    **dict.fromkeys(["xlsx", "xlsm", "xls", "excel"], "workbook"),
}
_SIGNATURES = {b"PK\x03\x04": "workbook", b"\xd0\xcf\x11\xe0": "workbook", b"PAR1": "parquet"}


def read_file(
    path: Path, name: str, log: Log, options: ReadOptions | None = None, position: Position | None = None
) -> Dataset:
    """A file whose kind neither `options` nor its name gives is taken for delimited text."""
    options = options or ReadOptions()
    if path.is_dir() and parquet_files(path):
        return read_parquet(path, name, log)
    path = find_file(path, position)
    if options.kind and options.kind.lower() not in KINDS:
        hint = did_you_mean(options.kind, KINDS)
        raise ProcmixError(f"Files of the kind {options.kind.upper()} cannot be read.", position, hint)
    kind = KINDS.get((options.kind or path.suffix[1:]).lower(), "delimited")
    if kind == "delimited" and path.is_file():
        kind = _SIGNATURES.get(read_bytes(path, 4), kind)
    return _READERS[kind](path, name, log, options)


def _read_parquet(path: Path, name: str, log: Log, options: ReadOptions) -> Dataset:
    return read_parquet(path, name, log)


def _read_sas7bdat(path: Path, name: str, log: Log, options: ReadOptions) -> Dataset:
    import pyreadstat

    return _read_with_readstat(pyreadstat.read_sas7bdat, "a SAS data set", path, name, log)


def _read_xport(path: Path, name: str, log: Log, options: ReadOptions) -> Dataset:
    import pyreadstat

    if read_bytes(path).count(b"HEADER RECORD*******MEMB") > 1:
        raise ProcmixError(f"{path} holds several data sets.", hint="Export each to a file of its own.")
    return _read_with_readstat(pyreadstat.read_xport, "a SAS transport file", path, name, log)


def _read_with_readstat(read: Callable[..., Any], kind: str, path: Path, name: str, log: Log) -> Dataset:
    from pyreadstat import PyreadstatError, ReadstatError

    settings = {"output_format": "dict", "disable_datetime_conversion": True}
    with reading(path, kind, ReadstatError, PyreadstatError, UnicodeDecodeError):
        try:
            columns, about = read(str(path), **settings)
        except UnicodeDecodeError:
            columns, about = read(str(path), encoding="WINDOWS-1252", **settings)
            log.note(f"{path} is not UTF-8, so it is read as Windows-1252.")
    data = to_dataset(name, columns, log)
    pairs = zip(data.variables, columns, strict=True)
    return Dataset(name, tuple(_with_sas_attributes(variable, column, about) for variable, column in pairs))


def _with_sas_attributes(variable: Variable, column: str, about: Any) -> Variable:
    if about.readstat_variable_types[column] == "string":
        values = np.full(len(variable.values), "", object) if variable.is_numeric else variable.values
        variable = replace(variable, values=values, length=about.variable_storage_width[column])
    format_name = about.original_variable_types.get(column) or ""
    if format_name and "." not in format_name:
        format_name += "."
    return replace(variable, label=about.column_names_to_labels.get(column) or "", format=format_name)


def _read_workbook(path: Path, name: str, log: Log, options: ReadOptions) -> Dataset:
    import fastexcel

    with reading(path, "a workbook", fastexcel.FastExcelError):
        workbook = fastexcel.read_excel(read_bytes(path))
        sheet = _sheet_name(path, workbook.sheet_names, options.sheet, log)
        # As text a number is rounded, so the sheet is loaded both ways.
        texts, numbers = (
            workbook.load_sheet(sheet, header_row=None, skip_rows=0, dtypes=kind).to_polars().rows()
            for kind in ("string", "float")
        )
    pairs = enumerate(zip(texts, numbers, strict=True), 1)
    rows = [Row(line, list(map(_cell_text, *pair))) for line, pair in pairs]
    return read_rows(name, str(path), [row for row in rows if row.filled], options, log)


def _cell_text(text: str | None, number: float | None) -> str:
    is_rounded = text and number is not None and text.lstrip("-").replace(".", "", 1).isdigit()
    return repr(number) if is_rounded and float(text or 0) != number else text or ""


def _sheet_name(path: Path, sheets: list[str], wanted: str | None, log: Log) -> str:
    if wanted is None:
        if len(sheets) > 1:
            log.note(f"{path} has {len(sheets)} sheets; the first, {sheets[0]}, is read.")
        return sheets[0]
    for sheet in sheets:
        if sheet.lower() == wanted.lower().removesuffix("$"):
            return sheet
    raise ProcmixError(f"{path} has no sheet {wanted}.", hint=f"Its sheets are {', '.join(sheets)}.")


_READERS: dict[str, Callable[[Path, str, Log, ReadOptions], Dataset]] = {
    "parquet": _read_parquet,
    "sas7bdat": _read_sas7bdat,
    "xport": _read_xport,
    "delimited": read_delimited,
    "workbook": _read_workbook,
}
