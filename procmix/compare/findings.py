"""What a comparison found."""

from __future__ import annotations

from collections import Counter
from enum import IntEnum

from msgspec import Struct, field

from procmix.compare.grading import Grade
from procmix.report.table import Cell


class Verdict(IntEnum):
    """The exit status, as diff has it."""

    AGREE = 0
    DIFFER = 1
    TROUBLE = 2


class Place(Struct, frozen=True):
    table: str  # the ODS name where it is known, and otherwise the title
    step: int | None = None  # of the run, from 1; None for a table that only the listing has
    by: str = ""

    def __str__(self) -> str:
        context = ", ".join(filter(None, [f"step {self.step}" if self.step else "", self.by]))
        return f"{self.table} ({context})" if context else self.table


class Difference(Struct, frozen=True):
    """A figure that is not equal to the printed digits."""

    place: Place
    row: str
    column: str
    theirs: Cell
    ours: Cell
    grade: Grade
    distance: float
    counted: bool  # its table can decide the verdict
    decides: bool


class Remark(Struct, frozen=True):
    """Something that one side lacks, or words that differ."""

    place: Place
    text: str
    decides: bool


class Findings(Struct):
    counts: Counter[tuple[Place, Grade]] = field(default_factory=Counter)
    evidence: int = 0  # figures compared in the tables that decide
    differences: list[Difference] = field(default_factory=list)
    remarks: list[Remark] = field(default_factory=list)
    likelihoods: list[str] = field(default_factory=list)

    def extend(self, other: Findings) -> None:
        self.counts.update(other.counts)
        self.evidence += other.evidence
        self.differences += other.differences
        self.remarks += other.remarks
        self.likelihoods += other.likelihoods

    @property
    def places(self) -> list[Place]:
        """The tables in which figures were compared."""
        return list(dict.fromkeys(place for place, _ in self.counts))

    def total(self, grade: Grade) -> int:
        return sum(count for (_, given), count in self.counts.items() if given is grade)

    def worst_first(self) -> list[Difference]:
        return sorted(self.differences, key=lambda d: (not d.decides, d.grade is Grade.CLOSE, -d.distance))

    @property
    def deciding(self) -> list[Difference | Remark]:
        return [*(r for r in self.remarks if r.decides), *(d for d in self.worst_first() if d.decides)]


class Comparison(Struct, frozen=True):
    program: str
    listing: str
    findings: Findings = field(default_factory=Findings)
    trouble: str = ""  # why there is no verdict

    @property
    def verdict(self) -> Verdict:
        if self.trouble:
            return Verdict.TROUBLE
        return Verdict.DIFFER if self.findings.deciding else Verdict.AGREE
