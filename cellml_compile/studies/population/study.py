"""`population`: reads the arguments, shares out the cells, and gathers their rows."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellml_compile.errors import AccuracyWarning, Error, UsageError, warn
from cellml_compile.files import claimed
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.step_error import calcium_name
from cellml_compile.runtime.cpu import usable_cores
from cellml_compile.runtime.protocols import Pacing, parts_of
from cellml_compile.runtime.stepper import Stepper
from cellml_compile.runtime.trace import voltage_name
from cellml_compile.studies.biomarkers import read_levels
from cellml_compile.studies.population import inputs, tolerances, workers
from cellml_compile.studies.population.batch import GROUP, step_advice
from cellml_compile.studies.population.experiment import INACCURATE, STATUSES, Experiment
from cellml_compile.studies.population.factors import scaled
from cellml_compile.studies.population.inputs import ParameterTable
from cellml_compile.studies.population.resume_file import ResumeFile

DEFAULT_BEATS, MOST_STEADY_BEATS = 100, 2000
_BEATS_PER_BATCH = 3200
_LARGEST_BATCH = 256

Columns = dict[str, NDArray[Any]]


def population(
    stepper: Stepper,
    parameters: Mapping[str, ArrayLike] | str | os.PathLike[str] | None = None,
    *,
    ranges: Mapping[str, Sequence[float | str]] | None = None,
    count: int | None = None,
    seed: int = 0,
    scale: bool = False,
    beats: int | None = None,
    steady: bool = False,
    protocol: Pacing | None = None,
    levels: float | Iterable[float] = (),
    threshold: float | None = None,
    calcium: str | None = None,
    dt: float | None = None,
    rtol: float | None = None,
    atol: float | None = None,
    checks: bool = True,
    threads: int | None = None,
    scheduler: object = None,
    resume: str | os.PathLike[str] | None = None,
    progress: Callable[[float], None] | None = None,
) -> Columns:
    """Pace many variants of a cell, and measure each one's last beat.

    `parameters` is the path of a CSV file with a row per cell, or maps names to one value or one per cell.
    `ranges` maps names to `(low, high)` or `(low, high, "log")`, from which `count` cells are sampled. Names
    are of constants, or of states for their initial values. With `scale`, all are factors of what the model
    makes them, given the cell's other values.

    Each cell gets `beats` stimuli (100), or with `steady` is paced until it repeats, for at most `beats` (2000).
    The stimulus is the model's own, or the `Pacing` in `protocol`. `levels`, `threshold` and `calcium` are as
    in `biomarkers`, and `dt`, `rtol` and `atol` as in `simulate`. `checks=False` lets states leave their ranges.

    The work goes to `threads` threads, or to the Dask `scheduler`: an address or a `distributed.Client`.
    Finished cells are kept in the file `resume`, from which the same call goes on.

    The result has an array per column, with an entry per cell: the parameters, the biomarkers, `status` and,
    for a cell that failed, `cause`.
    """
    if not isinstance(stepper, Stepper):
        raise UsageError(f"population takes the stepper that `compile` returns, not {stepper!r:.60}")
    if progress is not None and not callable(progress):
        raise UsageError(f"progress must be a function of the share that is done, not {progress!r:.60}")
    if not isinstance(resume, str | os.PathLike | None):
        raise UsageError(f"resume must be the path of a file, not {resume!r:.60}")
    table = make_table(stepper, parameters, ranges, count, seed, scale)
    pacing: dict[str, Any] = {"beats": beats, "steady": steady, "protocol": protocol}
    measures: dict[str, Any] = {"levels": levels, "threshold": threshold, "calcium": calcium}
    study = Study(stepper, table, dt=dt, rtol=rtol, atol=atol, checks=checks, **pacing, **measures)
    if resume is None:
        return study.run(threads, scheduler, None, progress)
    with claimed(Path(resume)):
        return study.run(threads, scheduler, Path(resume), progress)


def make_table(
    stepper: Stepper,
    parameters: Any,
    ranges: Any,
    count: Any,
    seed: Any,
    scale: bool,
    shared: ParameterTable | None = None,
) -> ParameterTable:
    """The `shared` values are never factors."""
    table = inputs.given_table(stepper, parameters, scale)
    if count is not None and ranges is None:
        raise UsageError("a count is of the cells to sample from ranges, and no range is given")
    if ranges is not None:
        if count is None and not any(values.ndim for values in table.columns.values()):
            raise UsageError("give the number of cells to sample from the ranges: count=N, or --count N")
        count = table.count() if count is None else arrays.count(count, "the number of cells")
        table = table.joined(inputs.sampled_table(ranges, count, seed))
    whole = table.joined(shared or ParameterTable())
    return ParameterTable(scaled(stepper, whole, table.columns), whole.labels) if scale else whole


class Study:
    """A population whose arguments have been checked."""

    def __init__(
        self,
        stepper: Stepper,
        table: ParameterTable,
        *,
        beats: int | None,
        steady: bool,
        protocol: Pacing | None,
        levels: float | Iterable[float],
        threshold: float | None,
        calcium: str | None,
        dt: float | None,
        rtol: float | None,
        atol: float | None,
        checks: bool,
    ) -> None:
        manifest, count = stepper.description, table.count()
        if not isinstance(checks, bool):
            raise UsageError(f"checks must be True or False, not {checks!r:.60}")
        if manifest.voltage and manifest.stimulus is None and not (protocol and manifest.can_be_paced):
            raise UsageError(
                f"{manifest.file} has no stimulus, and a population is paced\n"
                + "  Name one with --stimulus-variable, or give --pace, --pulse-duration and --pulse-amplitude "
                "(in Python, a full Pacing).\n"
                * manifest.can_be_paced
                + "  For cells that fire by themselves, use run with --set, or in Python simulate and biomarkers."
            )
        if calcium is not None:
            stepper.description.names(calcium)
        constants, states = _constants_and_states(stepper, table)
        beats = (MOST_STEADY_BEATS if steady else DEFAULT_BEATS) if beats is None else beats
        self.table = table
        self.cells = np.column_stack([np.broadcast_to(table.columns[n], count) for n in constants + states])
        self.experiment = Experiment(
            stepper,
            constants,
            states,
            _pacing(protocol),
            arrays.count(beats, "beats"),
            bool(steady),
            *tolerances.paces(stepper, steady, dt, rtol, atol),
            stepper.adaptive and not steady and rtol is None and atol is None,
            "raise" if checks else "off",
            tuple(read_levels(levels)),
            None if threshold is None else arrays.number(threshold, "threshold"),
            calcium or calcium_name(manifest, manifest.states),
            float(stepper.cells(1, threads=1)[voltage_name(manifest)][0]),
        )
        self._check_stimuli()

    def _check_stimuli(self) -> None:
        """A cell that cannot be paced is found before the run, not in the middle of it."""
        shapes = self.cells[:, self.experiment.stimulus_columns()]
        firsts = np.sort(np.unique(shapes, axis=0, return_index=True)[1]) if shapes.size else [0]
        for at in firsts:
            try:
                self.experiment.engine(self.cells[at], self.experiment.timing(self.cells[at]))
            except UsageError as error:
                raise UsageError(
                    f"with the values of row {at + 1}, " * bool(shapes.size) + str(error)
                ) from None

    def run(
        self,
        threads: int | None,
        scheduler: object,
        resume: Path | None,
        progress: Callable[[float], None] | None,
        note: Callable[[str], None] = lambda _: None,
    ) -> Columns:
        if threads is not None and scheduler is not None:
            raise UsageError(
                "give threads or a scheduler, not both: a cluster's workers have their own threads"
            )
        threads = usable_cores() if threads is None else min(arrays.count(threads, "threads"), 1024)
        ledger = ResumeFile(self.experiment, self.cells, resume)
        if (left := len(ledger.missing())) < len(self.cells):
            note(f"resuming from {resume}: {len(self.cells) - left} of {len(self.cells)} cells are done")
        if left:
            experiment = self.experiment
            if experiment.by_trial:
                shared = {
                    name: float(values) for name, values in self.table.columns.items() if not values.ndim
                }
                experiment = tolerances.calibrated(experiment, shared)
            if scheduler is None:
                pool = workers.threads(experiment, threads)
            else:
                pool = workers.cluster(experiment, scheduler, note)
            self._fill(ledger, pool, threads, progress or (lambda _: None))
        columns = self._columns(ledger.rows)
        if len(off := np.flatnonzero(columns["status"] == INACCURATE)):
            stepper, advice = self.experiment.stepper, step_advice(self.experiment, self.cells[off[0]])
            warn(
                f"{stepper.description.file}: under {stepper.method} at a step of {self.experiment.last.dt:g}, "
                f"{len(off)} of {len(self.cells)} cells are not to be trusted, and are marked {INACCURATE}. "
                + f"Row {off[0] + 1} is {advice}. " * bool(advice)
                + "The method rosenbrock controls its error.",
                AccuracyWarning,
            )
        return columns

    def _fill(
        self,
        ledger: ResumeFile,
        pool: AbstractContextManager[workers.Workers],
        threads: int,
        progress: Callable[[float], None],
    ) -> None:
        missing, total = ledger.missing(), len(self.cells)
        size = self._batch_size(math.ceil(len(missing) / threads))
        batches = [missing[first : first + size] for first in range(0, len(missing), size)]
        done, shown = total - len(missing), 0.0
        try:
            with pool as hands:
                for ended in workers.results(hands, (self.cells[members] for members in batches)):
                    if ended is not None:
                        ledger.enter(batches[ended[0]], ended[1])
                        done += len(ended[1])
                    ledger.save_if_due()
                    shown = max(shown, min((done + hands.under_way()) / total, 1.0))
                    progress(shown)
        except BaseException:
            with suppress(Error):  # What ended the run matters more.
                ledger.save()
            raise
        ledger.save()

    def _batch_size(self, per_thread: int) -> int:
        """About a second's work for an adaptive method: an interruption loses the batches under way."""
        if self.experiment.steady:
            return 1
        groups = (
            max(_BEATS_PER_BATCH // (self.experiment.beats * GROUP), 1)
            if self.experiment.stepper.adaptive
            else 1
        )
        return min(groups * GROUP, _LARGEST_BATCH, per_thread)

    def _columns(self, rows: Array) -> Columns:
        experiment, manifest = self.experiment, self.experiment.stepper.description
        found = dict(zip(experiment.fields, rows.T))
        results: Columns = {name: found[name].copy() for name in experiment.markers}
        results |= {name: found[name].copy() for name in ("beats", "period") if experiment.steady}
        results["status"] = np.array(STATUSES)[found["status"].astype(int)]
        variables, units = list(manifest.variables), manifest.variables[manifest.time or ""].units
        causes = [
            ""
            if math.isnan(time)
            else ("" if math.isnan(culprit) else f"{variables[int(culprit)]} ") + f"at t = {time:.6g} {units}"
            for culprit, time in zip(found["culprit"].tolist(), found["failed_at"].tolist())
        ]
        results["cause"] = np.array(causes)
        columns: Columns = {heading: np.array(labels) for heading, labels in self.table.labels.items()}
        for name, values in self.table.columns.items():
            heading = experiment.stepper.description.names(name).variable if name in results else name
            columns[heading] = np.array(np.broadcast_to(values, len(rows)))
        return columns | results


def _constants_and_states(stepper: Stepper, table: ParameterTable) -> tuple[tuple[str, ...], tuple[str, ...]]:
    given: dict[str, str] = {}
    for name in table.columns:
        if (variable := inputs.variable_of(stepper, name)) in given:
            raise UsageError(f"{variable} is set twice, the second time as {name}")
        given[variable] = name
    states = tuple(name for variable, name in given.items() if variable in stepper.state_names)
    return tuple(name for name in given.values() if name not in states), states


def _pacing(protocol: Pacing | None) -> Pacing | None:
    if not (parts := parts_of(protocol)):
        return None
    pacing = parts[0]
    if len(parts) > 1 or not isinstance(pacing, Pacing) or pacing.beats or math.isinf(pacing.period):
        raise UsageError(
            "a population's protocol is one Pacing, with a finite period and no `beats` of its own"
        )
    if (pacing.start or 0.0) < 0:
        raise UsageError(f"a population starts at time 0, so its Pacing cannot start at {pacing.start:g}")
    return pacing
