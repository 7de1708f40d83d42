"""Divides a Parquet data set among workers by subject, so that no process holds all of its rows.

Every worker must make the same columns from its share. Each therefore adds the same sample to it: a few whole
subjects from every share, which between them have each cell of each effect.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
from msgspec import Struct

from procmix.arrays import Bools, Ints
from procmix.data.dataset import Dataset, Variable, attach_formats, concatenate
from procmix.data.parquet import parquet_length, read_parquet
from procmix.data.user_formats import Catalog
from procmix.design.model import Design
from procmix.design.rows import find_row_use
from procmix.diagnostics import Log
from procmix.plan.model import Effect, ModelSpec
from procmix.syntax.tree import Name

ROW = "_row_in_file_"
_SPARE_SUBJECTS = 100  # so that the sample's covariates have the rank of the whole


class Partition(Struct, frozen=True):
    """Consecutive rows of one file."""

    path: Path
    rows: range
    first: int  # the place of the file's first row in the data set


class ParquetSource(Struct, frozen=True):
    """The files of a data set, and the variables that name its subjects."""

    name: str
    files: Sequence[Path]
    subject: tuple[Name, ...]
    formats: Catalog

    def read(self, partition: Partition) -> Dataset:
        data = attach_formats(
            read_parquet(partition.path, self.name, Log(), partition.rows), self.formats, Log()
        )
        return data.with_variables(
            [Variable.of(ROW, partition.first + np.arange(partition.rows.start, partition.rows.stop))]
        )

    def keys(self, data: Dataset) -> Ints:
        """Numbers each row's subject alike in every process. A clash only puts two subjects in one share."""
        import polars as pl

        keys = np.zeros(len(data), dtype=np.uint64)
        for name in self.subject:
            levels = data.variable(name.text, name.position).levels("internal", missing=True)
            keys = (
                keys * np.uint64(31)
                + pl.Series(list(levels.labels), dtype=pl.String).hash().to_numpy()[levels.codes]
            )
        return keys

    def subjects_in(self, partition: Partition) -> Ints:
        return np.unique(self.keys(self.read(partition)))

    def gather(self, partitions: Sequence[Partition], subjects: Ints) -> Dataset:
        parts = map(self.read, partitions)
        return concatenate([part.take(np.isin(self.keys(part), subjects)) for part in parts])


def find_partitions(files: Sequence[Path], at_least: int) -> list[Partition]:
    """One for each file, or several where the files are too few."""
    lengths = [parquet_length(path) for path in files]
    longest = max(1, -(-sum(lengths) // at_least)) if len(files) < at_least else max(1, *lengths)
    return [
        Partition(path, range(start, min(start + longest, length)), int(end - length))
        for path, length, end in zip(files, lengths, np.cumsum(lengths), strict=True)
        for start in range(0, length, longest)
    ]


def assign_subjects(found: Sequence[Ints]) -> Iterator[tuple[list[int], Ints]]:
    """Each share's partitions and subjects. A subject that is in several partitions goes to one of them."""
    partition = np.repeat(np.arange(len(found)), [len(subjects) for subjects in found])
    keys = np.concatenate(found)
    order = np.argsort(keys, kind="stable")
    subjects, first, counts = np.unique(keys[order], return_index=True, return_counts=True)
    owner = partition[order][first + np.arange(len(subjects)) % counts]
    owner_of_entry = np.repeat(owner, counts)
    for share in np.unique(owner):
        yield np.unique(partition[order][owner_of_entry == share]).tolist(), subjects[owner == share]


class Survey(Struct, frozen=True, eq=False):
    """What a share tells the others."""

    sample: Dataset
    levels: dict[str, Dataset]  # the first row of each level of each CLASS variable
    read: int
    unused: Counter[str]  # by reason


def survey(source: ParquetSource, spec: ModelSpec, share: Dataset) -> Survey:
    use = find_row_use(spec, share)
    keys = source.keys(share)
    classified, used = np.flatnonzero(use.classified), np.flatnonzero(use.used)
    classes = {variable.name for variable in spec.classes}
    subjects = [statement.subject for statement in spec.covariance_statements if statement.subject]

    def first_rows(effect: Effect, rows: Ints) -> Ints:
        names = [name for name in effect.variables if name in classes]
        codes = [share.variable(name.text).levels("internal", rows).codes for name in names]
        cells = np.column_stack([np.zeros(len(rows), dtype=np.int32), *codes])
        return rows[np.sort(np.unique(cells, axis=0, return_index=True)[1])]

    chosen = [np.unique(keys[used])[:_SPARE_SUBJECTS]]
    for rows in (classified, used):
        chosen += [keys[first_rows(effect, rows)] for effect in spec.effects if effect not in subjects]
        # The largest subjects decide the size of an unstructured R, and the Dimensions table.
        chosen += [_commonest(keys[some]) for some in (rows, *(first_rows(s, rows) for s in subjects))]
    levels = {
        name.key: Dataset(share.name, (share.variable(name.text), share.variable(ROW))).take(
            first_rows(Effect((name,)), classified)
        )
        for name in classes
    }
    return Survey(share.take(np.isin(keys, np.concatenate(chosen))), levels, len(share), use.reasons)


def in_file_order(parts: Sequence[Dataset]) -> Dataset:
    """The rows of all the parts, each once."""
    data = concatenate(parts)
    return data.take(np.unique(data.variable(ROW).values, return_index=True)[1])


def is_from(design: Design, share: Dataset) -> Bools:
    return np.isin(design.data.variable(ROW).values[design.rows], share.variable(ROW).values)


def _commonest(keys: Ints) -> Ints:
    distinct, counts = np.unique(keys, return_counts=True)
    return distinct[np.argsort(counts)[-1:]]
