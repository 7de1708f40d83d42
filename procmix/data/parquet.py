"""Reads Parquet: one file, some of its rows, or a folder of files that are the partitions of one data set."""

from __future__ import annotations

import json
from pathlib import Path

from procmix.data.dataset import Dataset, concatenate
from procmix.data.files import reading
from procmix.data.frames import to_dataset
from procmix.diagnostics import Log
from procmix.structs import replace

ATTRIBUTES_KEY = "procmix.attributes"  # the metadata that holds labels, formats and lengths


def parquet_files(path: Path) -> list[Path]:
    """The file itself, or a folder's Parquet files in the order of their names. Empty for anything else."""
    if path.is_dir():
        return sorted(
            file.resolve() for file in path.iterdir() if file.suffix.lower() == ".parquet" and file.is_file()
        )
    return [path.resolve()] if path.suffix.lower() == ".parquet" and path.is_file() else []


def read_parquet(path: Path, name: str, log: Log, rows: range | None = None) -> Dataset:
    import polars as pl

    if path.is_dir():
        return concatenate([read_parquet(file, name, log) for file in parquet_files(path)])
    with reading(path, "Parquet", pl.exceptions.PolarsError, pl.exceptions.PanicException, ValueError):
        frame = pl.scan_parquet(path.resolve(), glob=False)
        data = to_dataset(name, frame if rows is None else frame.slice(rows.start, len(rows)), log)
        with path.open("rb") as file:
            attributes = json.loads(pl.read_parquet_metadata(file).get(ATTRIBUTES_KEY, "{}"))
    return data.with_variables(
        replace(variable, label=label, format=format_name, length=length)
        for variable in data.variables
        if variable.name in attributes
        for label, format_name, length in [attributes[variable.name]]
    )


def parquet_length(path: Path) -> int:
    import polars as pl

    with reading(path, "Parquet", pl.exceptions.PolarsError, pl.exceptions.PanicException):
        return int(pl.scan_parquet(path, glob=False).select(pl.len()).collect().item())
