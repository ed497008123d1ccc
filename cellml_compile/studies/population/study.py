"""`population`: reads the arguments, shares out the cells, and gathers their rows."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellml_compile import log
from cellml_compile.errors import AccuracyWarning, Error, UsageError, warn
from cellml_compile.files import claimed
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array
from cellml_compile.runtime.check.step_error import calcium_name
from cellml_compile.runtime.cpu import usable_cores
from cellml_compile.runtime.manifest import Manifest
from cellml_compile.runtime.prepare import State, launch
from cellml_compile.runtime.protocols import Clamp, Pacing, Protocol, Pulse, cells_of, for_cells, parts_of
from cellml_compile.runtime.stepper import Stepper, builds_of
from cellml_compile.runtime.trace import voltage_name
from cellml_compile.studies.biomarkers import read_levels
from cellml_compile.studies.population import inputs, tolerances, workers
from cellml_compile.studies.population.batch import GROUP, STEADY_GROUP, step_advice
from cellml_compile.studies.population.experiment import BY_DURATION, INACCURATE, STATUSES, Experiment
from cellml_compile.studies.population.extras import read_extras
from cellml_compile.studies.population.factors import scaled
from cellml_compile.studies.population.inputs import ParameterTable
from cellml_compile.studies.population.integrals import read_integrals
from cellml_compile.studies.population.resume_file import ResumeFile
from cellml_compile.studies.steady import SteadyState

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
    state: State | SteadyState | str | os.PathLike[str] | None = None,
    beats: int | None = None,
    steady: bool = False,
    duration: float | None = None,
    protocol: Protocol | None = None,
    integrate: Mapping[str, str] | None = None,
    keep: str | Iterable[str] = (),
    points: int | None = None,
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
    """Run many variants of a cell, and measure each one's last beat.

    `parameters` is the path of a CSV file with a row per cell, or maps names to one value or one per cell.
    `ranges` maps names to `(low, high)` or `(low, high, "log")`, from which `count` cells are sampled. Names
    are of constants, or of states for their initial values. With `scale`, all are factors of what the model
    makes them, given the cell's other values. The cells start from `state`: a `SteadyState`, a state vector, a
    row of states per cell, some states by name, or the path of a file of saved states.

    Each cell gets `beats` stimuli (100), or with `steady` is paced until it repeats, for at most `beats` (2000).
    The stimulus is the model's own, or the `Pacing` in `protocol`, which may also hold clamps. Or else each cell
    runs for `duration`, under any protocol or none, and its last whole cycle is measured. That is for pacemakers.
    Under a clamp of the potential it has no beats, and integrals and traces are of the whole run.

    `integrate` maps names of new columns to formulas, which are integrated over the last beat, in their units
    times ms. `keep` lists `"state"` for the final states, `"trace"` for the last beat's potential, and any other
    variables to trace, each at `points` even times (2001).

    `levels`, `threshold` and `calcium` are as in `biomarkers`, and `dt`, `rtol` and `atol` as in `simulate`.
    `checks=False` lets states leave their ranges.

    The work goes to `threads` threads, or to the Dask `scheduler`: an address or a `distributed.Client`.
    Finished cells are kept in the file `resume`, from which the same call goes on.

    The result has an array per column, with an entry per cell: the parameters, the biomarkers, `status` and,
    for a cell that failed, `cause`. What is kept has a row per cell, and traces have their `time` beside them.
    """
    if not isinstance(stepper, Stepper):
        raise UsageError(f"population takes the stepper that `compile` returns, not {stepper!r:.60}")
    if progress is not None and not callable(progress):
        raise UsageError(f"progress must be a function of the share that is done, not {progress!r:.60}")
    if not isinstance(resume, str | os.PathLike | None):
        raise UsageError(f"resume must be the path of a file, not {resume!r:.60}")
    protocol = parts_of(protocol)
    table = make_table(stepper, parameters, ranges, count, seed, scale, state, protocol)
    pacing: dict[str, Any] = {"beats": beats, "steady": steady, "duration": duration, "protocol": protocol}
    measures: dict[str, Any] = {"levels": levels, "threshold": threshold, "calcium": calcium}
    measures |= {"integrate": integrate, "keep": keep, "points": points}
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
    state: Any = None,
    protocol: Protocol | None = None,
    shared: ParameterTable | None = None,
) -> ParameterTable:
    """The `shared` values are never factors."""
    table = inputs.started(stepper, inputs.given_table(stepper, parameters, scale), state)
    table = replace(table, clamped=cells_of(protocol))
    if count is not None and ranges is None:
        raise UsageError("a count is of the cells to sample from ranges, and no range is given")
    if ranges is not None:
        if count is None and not table.varies:
            raise UsageError("give the number of cells to sample from the ranges: count=N, or --count N")
        count = table.count() if count is None else arrays.count(count, "the number of cells")
        table = table.joined(inputs.sampled_table(ranges, count, seed))
    whole = table.joined(shared or ParameterTable())
    return replace(whole, columns=scaled(stepper, whole, table.columns)) if scale else whole


class Study:
    """A population whose arguments have been checked."""

    def __init__(
        self,
        stepper: Stepper,
        table: ParameterTable,
        *,
        beats: int | None,
        steady: bool,
        duration: float | None,
        protocol: Protocol | None,
        integrate: Mapping[str, str] | None,
        keep: str | Iterable[str],
        points: int | None,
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
        if duration is None:
            pacing, parts = _pacing(manifest, protocol)
            beats = (MOST_STEADY_BEATS if steady else DEFAULT_BEATS) if beats is None else beats
        elif beats is not None or steady:
            raise UsageError(f"give a duration or {'steady' if steady else 'beats'}, not both")
        else:
            pacing, parts, beats, duration = (
                None,
                parts_of(protocol),
                1,
                arrays.positive(duration, "duration"),
            )
        if calcium is not None:
            stepper.description.names(calcium)
        stepper, integrals = read_integrals(stepper, integrate)
        constants, states, columns = _constants_and_states(stepper, table)
        voltage, is_held = _potential(stepper, parts, duration and table.start_time + duration)
        extras = read_extras(manifest, voltage, integrals, keep, points)
        if is_held and not extras.width:
            cause = f"{voltage} is clamped" if voltage else f"{manifest.file} has no membrane potential"
            raise UsageError(
                f"{cause}, so there are no beats to measure\n"
                "  Ask for integrals or traces: integrate and keep, or --integrate and --keep."
            )
        arrays.require_memory(
            count * (len(columns) + 3 * extras.width), f"the results of {count} cells", "Keep fewer points."
        )
        self.table, values = table, [np.broadcast_to(columns[name], count) for name in constants + states]
        self.cells = np.column_stack([*values, *([np.arange(count)] if table.clamped else [])])
        self._shared = {name: float(values) for name, values in columns.items() if not values.ndim}
        lead, last = tolerances.paces(stepper, steady, dt, rtol, atol)
        self.experiment = Experiment(
            stepper=stepper,
            constants=constants,
            states=states,
            start=table.start_time,
            pacing=pacing,
            parts=tuple(parts),
            duration=duration,
            beats=arrays.count(beats, "beats"),
            steady=bool(steady),
            lead=lead,
            last=last,
            by_trial=stepper.adaptive
            and not (steady or duration or table.clamped)
            and rtol is None
            and atol is None,
            checks="raise" if checks else "off",
            percentages=tuple(read_levels(levels)),
            threshold=None if threshold is None else arrays.number(threshold, "threshold"),
            calcium=calcium or calcium_name(manifest, manifest.states),
            voltage=voltage,
            is_held=is_held,
            resting=0.0 if is_held else float(stepper.cells(1, threads=1)[voltage_name(manifest)][0]),
            extras=extras,
        )
        self._check_headings()
        self._check_stimuli()

    def _check_headings(self) -> None:
        """Before the run, whose results would overwrite one another."""
        extras = self.experiment.extras
        taken = {*self.experiment.fields, "cause", *self.table.labels} - {"culprit", "failed_at"}
        for name in (*extras.integrals, *extras.kept):
            if name in taken or (name in self.table.columns and "." in name):
                raise UsageError(f"two results would be named {name}. Give one of them another name.")
            taken.add(name)

    def _check_stimuli(self) -> None:
        """A cell that cannot be paced is found before the run, not in the middle of it."""
        experiment = self.experiment
        if experiment.stimulus_clamp and not (experiment.duration or experiment.pacing):
            raise UsageError(
                "a clamp replaces the model's own stimulus, so there are no beats to count\n"
                "  Give duration=T, or --duration T."
            )
        shapes = self.cells[:, experiment.stimulus_columns()]
        firsts = np.sort(np.unique(shapes, axis=0, return_index=True)[1]) if shapes.size else [0]
        for at in firsts:
            cell = np.nan_to_num(self.cells[at])  # It may have no state.
            try:
                engine = experiment.engine(cell, timing := experiment.timing(cell))
                experiment.extras.recording(0, 1, [0], experiment.stored_states).open(engine.library)
                if experiment.steady:
                    experiment.beat_map(cell, timing)
            except UsageError as error:
                raise UsageError(
                    f"with the values of row {at + 1}, " * bool(shapes.size) + str(error)
                ) from None
        for cell in np.nan_to_num(self.cells[[0, -1]]) if experiment.steady else ():
            if experiment.beat_map(cell, experiment.timing(cell)).warn_if_timed(experiment.initial(cell)):
                break

    def run(
        self,
        threads: int | None,
        scheduler: object,
        resume: Path | None,
        progress: Callable[[float], None] | None,
        note: Callable[[str], None] = log.note,
    ) -> Columns:
        if threads is not None and scheduler is not None:
            raise UsageError(
                "give threads or a scheduler, not both: a cluster's workers have their own threads"
            )
        threads = usable_cores() if threads is None else min(arrays.count(threads, "threads"), 1024)
        ledger = ResumeFile(self.experiment, self.cells, resume)
        if (left := len(ledger.missing())) < len(self.cells):
            note(f"resuming from {resume}: {len(self.cells) - left} of {len(self.cells)} cells are done")
        for text in ledger.notes:
            note(text)
        if left:
            experiment = self.experiment
            if experiment.by_trial:
                experiment = tolerances.calibrated(experiment, self._shared)
            if scheduler is None:
                pool = workers.threads(experiment, threads)
            else:
                pool = workers.cluster(experiment, scheduler, note)
            self._fill(ledger, pool, threads, progress or (lambda _: None))
        columns = self._columns(ledger.rows, ledger.lacking)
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
            return min(STEADY_GROUP, per_thread)
        groups = (
            max(_BEATS_PER_BATCH // (self.experiment.beats * GROUP), 1)
            if self.experiment.stepper.adaptive and not self.experiment.duration
            else 1
        )
        return min(groups * GROUP, _LARGEST_BATCH, per_thread)

    def _columns(self, rows: Array, lacking: list[str]) -> Columns:
        experiment, manifest = self.experiment, self.experiment.stepper.description
        found = dict(zip(experiment.fields, rows.T))
        cut = experiment.markers.index("cycle_length")  # Later columns go after those of the first release.
        results: Columns = {name: found[name].copy() for name in experiment.markers[:cut]}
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
        results |= {name: found[name].copy() for name in experiment.markers[cut:] if name not in lacking}
        results |= experiment.extras.unpacked(rows[:, len(experiment.fields) :])
        columns: Columns = {heading: np.array(labels) for heading, labels in self.table.labels.items()}
        for name, values in self.table.columns.items():
            heading = experiment.stepper.description.names(name).variable if name in results else name
            columns[heading] = np.array(np.broadcast_to(values, len(rows)))
        return columns | results


def _constants_and_states(
    stepper: Stepper, table: ParameterTable
) -> tuple[tuple[str, ...], tuple[str, ...], dict[str, Array]]:
    """The names of each that are set, and their values."""
    given: dict[str, str] = {}
    for name in table.columns:
        if (variable := inputs.variable_of(stepper, name)) in given:
            raise UsageError(f"{variable} is set twice, the second time as {name}")
        given[variable] = name
    start = {name: values for name, values in table.start.items() if name not in given}
    states = (*(name for variable, name in given.items() if variable in stepper.state_names), *start)
    return tuple(name for name in given.values() if name not in states), states, table.columns | start


def _pacing(
    manifest: Manifest, protocol: Protocol | None
) -> tuple[Pacing | None, list[Pacing | Pulse | Clamp]]:
    """The pacing that beats are counted by, and the clamps."""
    parts = parts_of(protocol)
    pulses = [part for part in parts if not isinstance(part, Clamp)]
    if manifest.voltage and manifest.stimulus is None and not (pulses and manifest.can_be_paced):
        raise UsageError(
            f"{manifest.file} has no stimulus, so it has no beats to count\n"
            + "  Name one with --stimulus-variable, or give --pace, --pulse-duration and --pulse-amplitude "
            "(in Python, a full Pacing).\n" * manifest.can_be_paced + f"  {BY_DURATION}"
        )
    if not pulses:
        return None, parts
    pacing = pulses[0]
    if len(pulses) > 1 or not isinstance(pacing, Pacing) or pacing.beats or math.isinf(pacing.period):
        raise UsageError(
            "a population's beats are counted by one Pacing, with a finite period and no `beats` of its own\n"
            "  For any other stimulus, give duration=T, or --duration T."
        )
    if (pacing.start or 0.0) < 0:
        raise UsageError(f"a population starts at time 0, so its Pacing cannot start at {pacing.start:g}")
    return pacing, [part for part in parts if part is not pacing]


def _potential(
    stepper: Stepper, parts: list[Pacing | Pulse | Clamp], end: float | None
) -> tuple[str | None, bool]:
    """Its name, and whether a run for a duration has none that is free at its `end`."""
    if end is None:
        return voltage_name(stepper.description), False
    clamps = [part for part in for_cells(parts, 0) if isinstance(part, Clamp)]
    engine = launch(builds_of(stepper), None, None, None, clamps, 1, 0.0, "off")
    if (voltage := engine.library.manifest.voltage) is None:
        return None, True
    clamp = engine.plan.clamps.get(voltage)
    return voltage, clamp is not None and not np.isnan(clamp.at(np.array([end * (1 - 1e-9)]))).any()
