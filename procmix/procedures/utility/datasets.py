"""PROC DATASETS and PROC DELETE, which remove data sets."""

from __future__ import annotations

from collections.abc import Iterable

from msgspec import Struct

from procmix.diagnostics import Log, Position, ProcmixError
from procmix.plan.options import OptionTable, cosmetic, option, statement, unsupported
from procmix.plan.values import choice, flag, word
from procmix.procedures.interface import Context, PlannedStep
from procmix.syntax.names import VariableList, parse_dataset_names, parse_variable_list
from procmix.syntax.options import split_at, split_at_slash
from procmix.syntax.tree import DatasetName, Statement, Step

_MEMBER_TYPE = option("memtype", choice("data", "all"), "DATA or ALL.", aliases=("mt", "mtype"))
OPTIONS = OptionTable(
    "PROC DATASETS",
    (
        option("library", word, "The libref; by default WORK.", aliases=("lib", "dd", "ddname")),
        option("kill", flag, "Delete every data set of the library."),
        option("nolist", flag, "Print no directory; none is ever printed.", aliases=("noprint", "nodetails")),
        option("nowarn", flag, "Say nothing of a data set that does not exist."),
        _MEMBER_TYPE,
        *map(cosmetic, ("details", "force")),
    ),
)
STATEMENTS = OptionTable(
    "PROC DATASETS",
    (
        statement("delete", "The data sets to delete: `a b1-b3 temp:`.", repeatable=True),
        statement("save", "Delete all but these."),
        cosmetic("contents"),
        *map(
            unsupported,
            ("append", "attrib", "change", "copy", "exchange", "format", "label", "modify", "rename"),
        ),
    ),
)
_LIST_OPTIONS = OptionTable("this statement", (_MEMBER_TYPE,))


class _Deletion(Struct, frozen=True):
    library: str
    listed: VariableList  # data sets are listed as variables are
    position: Position
    spares_listed: bool = False

    def names(self, context: Context) -> list[DatasetName]:
        members = context.members(self.library, self.position)
        listed = [name.key for name in self.listed.resolve(members, [True] * len(members))]
        chosen = [member for member in members if member not in listed] if self.spares_listed else listed
        return [DatasetName(self.library, member, self.position) for member in chosen]


def plan(step: Step, log: Log) -> PlannedStep:
    if step.procedure == "delete":
        return _plan_delete(step)
    options = OPTIONS.read(step.header.body, log)
    statements = STATEMENTS.group(step.statements, log)
    library = options.get("library", "work")
    deletions = [_deletion(library, given, log) for given in (*statements["delete"], *statements["save"])]
    if "kill" in options:
        deletions = [_Deletion(library, VariableList(()), step.header.position, spares_listed=True)]

    def run(context: Context) -> None:
        for deletion in deletions:
            _delete(deletion.names(context), context, quietly="nowarn" in options)

    return PlannedStep(run)


def _plan_delete(step: Step) -> PlannedStep:
    keyword, listed = split_at(step.header.body, "=")
    if listed is None or keyword.text.strip().lower() != "data" or step.statements:
        raise ProcmixError("PROC DELETE takes only DATA= and a list of data sets.", step.header.position)
    names = parse_dataset_names(listed)
    return PlannedStep(lambda context: _delete(names, context, quietly=False))


def _deletion(library: str, given: Statement, log: Log) -> _Deletion:
    listed, options = split_at_slash(given.body)
    _LIST_OPTIONS.read(options, log)
    return _Deletion(
        library, parse_variable_list(listed), given.position, spares_listed=given.keyword == "save"
    )


def _delete(names: Iterable[DatasetName], context: Context, quietly: bool) -> None:
    for name in names:
        if context.exists(name):
            context.delete(name)
        elif not quietly:
            context.log.note(f"{name} does not exist, so it is not deleted.", name.position)
