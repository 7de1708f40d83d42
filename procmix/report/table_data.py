"""Stacks result tables into a data set, as ODS OUTPUT does."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from procmix.data.dataset import Dataset, Variable, sas_name
from procmix.report.table import TEXT, Cell, Column, Table
from procmix.structs import replace


def stack_tables(tables: Sequence[Table], analysed: Dataset | None) -> Dataset:
    """The BY variables, then every column that any of the tables has."""
    blocks = [_columns_by_name(table) for table in tables]
    first = {key: column for block in reversed(blocks) for key, column in block.items()}
    variables = []
    for key in dict.fromkeys(key for block in blocks for key in block):
        parts = (
            b[key].values() if key in b else [None] * len(t) for b, t in zip(blocks, tables, strict=True)
        )
        variable = _variable(first[key], [cell for part in parts for cell in part])
        original = analysed and (analysed.find(key) or analysed.find(key.removeprefix("_")))
        variables.append(_typed_like(variable, original) if original else variable)
    return Dataset("", tuple(variables))


def _columns_by_name(table: Table) -> dict[str, Column]:
    by_columns = (Column(name, "", [value] * len(table)) for name, value in table.by.items())
    return {column.name.lower(): column for column in (*by_columns, *table.columns)}


def _variable(column: Column, cells: list[Cell]) -> Variable:
    label = " ".join(column.header.split())
    if column.format == TEXT:
        is_blank = all(cell is None for cell in cells)
        cells = [""] * len(cells) if is_blank else cells
    else:
        cells = [None if cell == "" else cell for cell in cells]
    variable = Variable.of(sas_name(column.name), cells, label if label != column.name else "")
    has_format = variable.is_numeric and column.format != TEXT and not column.row_formats
    return replace(variable, format=column.format) if has_format else variable


def _typed_like(variable: Variable, original: Variable) -> Variable:
    """A CLASS or BY column holds the values of its variable, so that `where week = 4` works as in SAS."""
    if variable.is_numeric or not (original.is_numeric or original.format):
        return variable
    levels = original.levels("internal", missing=True)
    value_of = {
        "": np.nan if original.is_numeric else "",
        **dict(zip(levels.labels, levels.values, strict=True)),
    }
    if not set(variable.values) <= value_of.keys():
        return variable
    values = np.array([value_of[label] for label in variable.values], dtype=original.values.dtype)
    return replace(original, name=variable.name, values=values)
