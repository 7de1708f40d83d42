"""A libref: a folder whose files are its data sets."""

from __future__ import annotations

from pathlib import Path

from msgspec import Struct

from procmix.data.dataset import Dataset, sas_name
from procmix.data.readers import KINDS, ReadOptions, read_file
from procmix.data.writers import write_file
from procmix.diagnostics import Log, Position, ProcmixError, did_you_mean

_PREFERENCE = {f".{ending}": rank for rank, ending in enumerate(KINDS)}
_OWN_ENDING = ".parquet"  # keeps types, labels and formats


class Library(Struct, frozen=True):
    """`path` may also be a workbook, whose sheets are the members, or an XPORT file of one member."""

    name: str
    path: Path

    @property
    def _is_one_file(self) -> bool:
        return self.path.suffix.lower() in _PREFERENCE and not self.path.is_dir()

    def _files(self) -> list[Path]:
        try:
            files = [path for path in self.path.iterdir() if path.suffix.lower() in _PREFERENCE]
        except OSError:
            return []
        return sorted(files, key=lambda path: (_PREFERENCE[path.suffix.lower()], path.name))

    def _candidates(self, member: str) -> list[Path]:
        if self._is_one_file:
            return [self.path] if self.path.exists() else []
        return [path for path in self._files() if sas_name(path.stem).lower() == member.lower()]

    def members(self) -> list[str]:
        return sorted({sas_name(path.stem).lower() for path in self._files()})

    def find(self, member: str) -> Path | None:
        return next(iter(self._candidates(member)), None)

    def read(self, member: str, log: Log, position: Position | None = None) -> Dataset:
        name = f"{self.name}.{member}".upper()
        if not self.path.exists():
            hint = f"Say where the library is with --lib {self.name}=FOLDER."
            raise ProcmixError(f"Cannot read {name}: {self.path} does not exist.", position, hint)
        files = self._candidates(member)
        if not files:
            text = f"Data set {name} does not exist: {self.path} has no data file named {member}."
            raise ProcmixError(text, position, did_you_mean(member, self.members()))
        for other in files[1:]:
            if files[0].suffix == _OWN_ENDING and other.stat().st_mtime > files[0].stat().st_mtime:
                log.warning(f"{name} is read from {files[0].name}, although {other.name} is newer.", position)
            else:
                log.note(f"{name} is read from {files[0].name}, not from {other.name}.", position)
        return read_file(
            files[0], name, log, ReadOptions(sheet=member if self._is_one_file else None), position
        )

    def write(self, member: str, data: Dataset, position: Position | None = None) -> None:
        """As Parquet, which `read` prefers, so that a file of raw data is never replaced."""
        path = (
            self.path if self._is_one_file else self._own_file(member) or self.path / f"{member}{_OWN_ENDING}"
        )
        write_file(data, path, position=position)

    def delete(self, member: str, position: Position | None = None) -> None:
        """Removes only what `write` could have made."""
        if path := self._own_file(member):
            path.unlink()
        elif path := self.find(member):
            raise ProcmixError(f"{path} is not deleted: only Parquet members of a library can be.", position)

    def _own_file(self, member: str) -> Path | None:
        path = self.find(member)
        return path if path and path.suffix.lower() == _OWN_ENDING else None
