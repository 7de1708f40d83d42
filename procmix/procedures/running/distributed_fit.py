"""One PROC HPLMIXED model on a cluster: the workers read and keep the subjects, and this process iterates."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

from procmix.covariance.build import build_covariance
from procmix.data.dataset import Dataset
from procmix.data.parquet import parquet_files
from procmix.design.build import build_design, select_rows
from procmix.design.factors import make_factor
from procmix.design.model import Census, Design
from procmix.design.rows import note_unused
from procmix.design.shares import (
    ParquetSource,
    Survey,
    assign_subjects,
    find_partitions,
    in_file_order,
    is_from,
    survey,
)
from procmix.design.subjects import subject_of_rows
from procmix.diagnostics import Log, ProcmixError
from procmix.engines.cluster import ClusterEngine, RemoteBlocks, Share
from procmix.engines.dense import Conditioning, DenseEngine
from procmix.engines.interface import Conversion
from procmix.plan.hpmixed import HpPlan
from procmix.plan.model import ModelSpec
from procmix.plan.plots import PlotRequest
from procmix.procedures.interface import Context
from procmix.procedures.running.cluster import dask_client, worker_count
from procmix.procedures.running.groups import Group, Part, run_parts
from procmix.structs import replace
from procmix.syntax.tree import DatasetName, Name

Report = Callable[[HpPlan, Group, Any], None]


def run_distributed(plan: HpPlan, context: Context, report: Report) -> bool:
    """False, after a NOTE that says why, if the step has to run in one process."""
    stored = context.file_of(plan.step.data)
    files = parquet_files(stored[1]) if stored else []
    obstacle = _obstacle(plan, files, context.settings.plots)
    if stored and not obstacle:
        source = ParquetSource(str(stored[0]), files, _subject(plan.step.model), context.formats)
        with dask_client(context.settings) as client:
            obstacle = _run(plan, context, client, source, report)
    if obstacle:
        context.log.note(f"This step runs in one process, because {obstacle}.")
    return not obstacle


def _subject(model: ModelSpec) -> tuple[Name, ...]:
    """The CLASS variables that every SUBJECT= effect has."""
    effects = [statement.subject for statement in model.covariance_statements]
    names = [set(effect.variables) if effect else set() for effect in effects]
    classes = [variable.name for variable in model.classes]
    if not names or not set.union(*names) <= set(classes):
        return ()
    return tuple(name for name in classes if all(name in some for some in names))


def _obstacle(plan: HpPlan, files: Sequence[Path], shows_plots: bool) -> str | None:
    step, model = plan.step, plan.step.model
    subjects = {name for s in model.covariance_statements if s.subject for name in s.subject.variables}
    obstacles = {
        "the workers can read only Parquet data, from a library or from --data": not files,
        "its RANDOM and REPEATED statements share no SUBJECT= effect of CLASS variables": not _subject(model),
        "it has data set options, or a WHERE or FORMAT statement": (step.data and step.data.options)
        or any(step.statements[name] for name in ("where", "format")),
        "it asks for predictions, random effects or matrices": plan.blup
        or plan.inference.writes
        or any(random.solution for random in model.random)
        or any(statement.displays for statement in model.covariance_statements),
        "it draws plots, which PLOTS=NONE would turn off": shows_plots
        and step.options.get("plots", PlotRequest()).kinds,
        "it reads GDATA=, LDATA= or PEDIGREE=": set(step.side_data) - {step.fit.parms.data},
        "the order of its CLASS levels depends on all the rows": any(
            c.order == "freq" or (c.reference and c.name in subjects) for c in model.classes
        ),
    }
    return next((reason for reason, applies in obstacles.items() if applies), None)


def _run(plan: HpPlan, context: Context, client: Any, source: ParquetSource, report: Report) -> str | None:
    model, restricted = plan.step.model, plan.step.fit.restricted
    partitions = find_partitions(source.files, worker_count(client))
    if not partitions:
        return "the data set is empty"
    submit = partial(client.submit, pure=False)
    found = client.gather([submit(source.subjects_in, partition) for partition in partitions])
    rows = [submit(source.gather, [partitions[i] for i in own], keys) for own, keys in assign_subjects(found)]
    surveys = client.gather([submit(survey, source, model, share) for share in rows])
    read, unused = sum(one.read for one in surveys), sum((one.unused for one in surveys), Counter[str]())
    note_unused(unused, read, model, context.log)
    sample = in_file_order([one.sample for one in surveys])

    design = build_design(model, sample, _no_side_data, Log())
    covariance = build_covariance(design)
    conditioning = DenseEngine(design, covariance, restricted).conditioning

    def blocks(convert: Conversion | None = None) -> RemoteBlocks:
        return RemoteBlocks(
            client, [submit(_prepare, model, own, sample, conditioning, convert) for own in rows]
        )

    remote = blocks()
    ranks, subjects = zip(*client.gather([submit(_counts, share) for share in remote.shares]), strict=True)
    if max(ranks) > design.aliasing.rank:
        return "a covariate varies in too few subjects for a sample of them to have the rank of X"

    design = replace(design, census=_census(design, surveys, sum(subjects), worker_count(client)))
    engine = ClusterEngine(design, covariance, restricted, conditioning, remote, blocks)
    run_parts(
        plan.step,
        lambda group: report(replace(plan, step=group.step), group, engine),
        [Part({}, sample)],
        context,
    )
    return None


def _census(design: Design, surveys: Sequence[Survey], other_subjects: int, workers: int) -> Census:
    factors = [
        make_factor(variable, in_file_order([one.levels[variable.name.key] for one in surveys]), None)
        for variable in design.spec.classes
    ]
    read = sum(one.read for one in surveys)
    used = read - sum(one.unused.total() for one in surveys)
    return Census(read, used, subject_of_rows(design)[1] + other_subjects, tuple(factors), workers)


def _prepare(
    model: ModelSpec, share: Dataset, sample: Dataset, conditioning: Conditioning, convert: Conversion | None
) -> Share:
    both = build_design(model, in_file_order([sample, share]), _no_side_data, Log())
    subjects = (
        subject_of_rows(both)[1] - subject_of_rows(build_design(model, sample, _no_side_data, Log()))[1]
    )
    design = select_rows(both, is_from(both, share))
    if not len(design):
        return Share(None, both.aliasing.rank, subjects, 0)
    covariance = build_covariance(design)
    engine = DenseEngine(design, convert(covariance) if convert else covariance, True, conditioning)
    return Share(engine.blocks, both.aliasing.rank, subjects, engine.data.nbytes)


def _counts(share: Share) -> tuple[int, int]:
    return share.rank, share.subjects


def _no_side_data(name: DatasetName) -> Dataset:
    raise ProcmixError(f"The workers of a cluster cannot read {name}.", name.position)
