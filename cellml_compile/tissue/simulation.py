"""The class `Tissue`."""

from __future__ import annotations

import os
import signal
from collections.abc import Mapping
from pathlib import Path
from typing import Any, NoReturn

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.errors import UsageError
from cellml_compile.files import check_outputs
from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array, read_only
from cellml_compile.runtime.engine import Progress
from cellml_compile.runtime.fixed import whole_steps
from cellml_compile.tissue.configuration.geometry import Grid
from cellml_compile.tissue.configuration.mesh_geometry import MeshGeometry
from cellml_compile.tissue.output import whole_maps
from cellml_compile.tissue.output.checkpoint import read_header
from cellml_compile.tissue.output.folder import Folder
from cellml_compile.tissue.output.ownership import MAPS
from cellml_compile.tissue.output.streaming import stream
from cellml_compile.tissue.run import TissueRun, deferring


def _path(given: object) -> Path:
    if not isinstance(given, (str, os.PathLike)):
        raise UsageError(f"expected a path, not {given!r:.60}")
    return Path(given)


def _reporter(progress: Progress | None) -> Progress:
    if progress is not None and not callable(progress):
        raise UsageError(f"progress must be a function of the share that is done, not {progress!r:.60}")
    return progress or (lambda _: None)


class Tissue:
    """Coupled cells on a regular grid or a mesh, from a TOML file or from a dict of the same form.

    `threads` defaults to one per core. With a `communicator` of mpi4py the tissue is split among its ranks, each
    with one thread by default, and all ranks must make the same calls.

    Fields are read-only copies, indexed by x, y and z, or by the nodes of a mesh in its file's order. They have NaN
    outside the tissue.
    """

    def __init__(
        self,
        config: str | os.PathLike[str] | Mapping[str, Any],
        *,
        threads: int | None = None,
        communicator: Any = None,
    ) -> None:
        self._run = TissueRun(config, threads, communicator)
        self._samples: list[Array] = []
        self._written_ecg: list[Array] = []

    def run(
        self, folder: str | os.PathLike[str], *, resume: bool | None = None, progress: Progress | None = None
    ) -> dict[str, Any]:
        """Go to the configuration's duration, with output and checkpoints in a folder. Returns the summary.

        If the folder has the checkpoint of a run that did not finish, this goes on from it. `resume=True` goes on
        from a finished one too, and `resume=False` ignores one.
        """
        with self._run.ranks.together():
            if resume not in (None, True, False):
                raise UsageError(f"resume must be None, True or False, not {resume!r:.60}")
            path, report = _path(folder), _reporter(progress)
        self._samples, self._written_ecg = [], []
        summary = stream(self._run, path, resume, report)
        if (ecg := Folder(path, self._run).ecg).is_wanted:
            self._written_ecg = [self._run.ranks.on_first(lambda: ecg.read(range(len(ecg.labels))))]
        return summary

    def advance(self, duration: float, *, progress: Progress | None = None) -> None:
        """Go on for a whole number of steps, in ms, and write nothing. After Ctrl-C the tissue can go on.

        Under `step = "auto"`, a whole step is usually 0.1 ms.
        """
        run, dt, stride = self._run, self._run.config.solver.dt, self._run.config.solver.stride
        with run.ranks.together():
            report = _reporter(progress)
            steps, rest = whole_steps(arrays.not_negative(duration, "duration"), dt)
            run.require_feasible(steps)
            if rest or steps % stride:
                raise UsageError(
                    f"a duration of {duration:g} ms is no multiple of the step, {dt * stride:g} ms"
                )
        if len(set(run.ranks.everyones(steps))) > 1:
            raise UsageError("the ranks were given different durations to advance by")
        end, probed = run.loop.step + steps, len(run.labels + run.leads.labels) > 1
        if probed and steps and not self._samples and run.loop.step % run.config.output.probe_steps == 0:
            self._samples.append(run.sample_now())
        with deferring(signal.SIGINT) as caught:
            while run.loop.step < end:
                rows = run.next_slice(end)
                self._samples += [rows] if probed else []
                if any(run.ranks.everyones(bool(caught))):
                    raise KeyboardInterrupt
                run.report(report, 1 - (end - run.loop.step) / steps)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a checkpoint. It may replace a file, but none that the tissue is made from."""
        run = self._run
        run.require_whole()
        with run.ranks.together():
            file = _path(path)
            if run.ranks.is_first and os.path.exists(os.path.realpath(file)):
                check_outputs({"the checkpoint": file}, run.inputs())
        run.checkpoints.write(file, run.notes(), keep_previous=False)

    def restore(self, path: str | os.PathLike[str]) -> None:
        """Go to the state in a checkpoint of the same configuration. Its duration may have been another."""
        with self._run.ranks.together():
            file = _path(path)
        self._run.restore(file, self._run.ranks.on_first(lambda: read_header(file)))
        self._samples, self._written_ecg = [], []

    @property
    def time(self) -> float:
        """In ms."""
        return self._run.time

    @property
    def shape(self) -> tuple[int, ...]:
        """That of a field: the nodes along each axis of a grid, or the number of a mesh's nodes."""
        return self._run.config.geometry.shape

    @property
    def axes(self) -> tuple[Array, ...]:
        """The nodes' coordinates along each axis of a grid, in mm."""
        if not isinstance(self._run.config.geometry, Grid):
            raise UsageError("a mesh has no axes: `points` gives its nodes")
        return tuple(
            np.linspace(0, step * (count - 1), count)
            for step, count in zip(self._run.config.grid.spacing, self.shape)
        )

    @property
    def points(self) -> Array:
        """Each node's x, y and z in mm, along one more axis than a field has."""
        run, geometry = self._run, self._run.config.geometry
        if isinstance(geometry, MeshGeometry):
            return read_only(run.ranks.on_first(lambda: np.array(geometry.load().points)))
        parts = np.meshgrid(*self.axes, indexing="ij")
        return read_only(np.stack([*parts, *[np.zeros(self.shape)] * (3 - len(parts))], axis=-1))

    def _whole(self, own: Array) -> Array:
        return read_only(self._run.loop.domain.whole(own).reshape(self.shape))

    @property
    def voltage(self) -> Array:
        """The membrane potential in mV. It can be set, to one value or to a field."""
        return self._whole(self._run.watched("before"))

    @voltage.setter
    def voltage(self, values: ArrayLike) -> None:
        loop = self._run.loop
        with self._run.ranks.together():
            given = arrays.shaped(values, "voltage", (), self.shape, finite=False)
            at_nodes = loop.domain.taken(np.broadcast_to(given, self.shape), loop.domain.nodes)
            if not np.isfinite(at_nodes).all():
                raise UsageError("voltage must be finite at every node of the tissue")
        loop.wake()
        loop.voltage[loop.domain.nodes] = at_nodes
        loop.watch_from_here()

    @property
    def activation(self) -> Array:
        """When each node first rose through the threshold, in ms; NaN if it has not."""
        return self._whole(self._run.watched("activation"))

    @property
    def repolarisation(self) -> Array:
        """When each node repolarised after that, in ms; NaN if it has not."""
        return self._whole(self._run.watched("repolarisation"))

    @property
    def duration(self) -> Array:
        """From that activation to that repolarisation, in ms."""
        return self._whole(self._run.watched("repolarisation") - self._run.watched("activation"))

    @property
    def velocity(self) -> Array:
        """The speed of that front in mm/ms, which is m/s, from the gradient of `activation`."""
        maps = self._run.loop.maps
        speeds = whole_maps.velocity(self._run, maps.activation, maps.repolarisation)
        return read_only(self._run.ranks.firsts(speeds).reshape(self.shape))

    @property
    def beats(self) -> dict[str, Array]:
        """With `output.beats`: "activation", "repolarisation", "duration" and "velocity", by beat and then node."""
        run = self._run
        if not run.config.output.beats:
            raise UsageError("only the first beat is mapped. For all, put beats = true in [output].")
        beats = [
            run.ranks.firsts(dict(whole_maps.maps_of(run, n))) for n in range(whole_maps.beat_count(run))
        ]
        return {
            name: read_only(np.reshape([beat[name] for beat in beats], (-1, *self.shape))) for name in MAPS
        }

    @property
    def extracellular(self) -> Array:
        """A bidomain's extracellular potential in mV, in the bath too."""
        if not self._run.loop.elliptic:
            raise UsageError("only a bidomain has an extracellular potential")
        return self._whole(self._run.loop.extracellular())

    @property
    def ionic_current(self) -> Array:
        """Under the coupling "current", its mean over the last step in uA/cm^2, positive outward. NaN before one."""
        config, loop = self._run.config, self._run.loop
        if not config.solver.holds:
            raise UsageError('the cells give their current only with coupling = "current"')
        rates = (loop.stimulus_change() - loop.change)[loop.domain.nodes] / config.solver.dt
        return self._whole(
            loop.domain.spread(rates * (100 * config.tissue.capacitance if loop.has_stepped else np.nan))
        )

    @property
    def probes(self) -> dict[str, Array]:
        """The samples that `advance` has taken: "time", and the columns of probes.csv."""
        return dict(zip(self._run.labels, read_only(self._rows()).T))

    @property
    def ecg(self) -> dict[str, Array]:
        """The pseudo-ECG in mV, as in ecg.csv: "time", and each electrode by its name."""
        labels, rows = self._run.leads.labels, self._rows()
        if not labels:
            raise UsageError("the tissue has no pseudo-ECG. Give it an [[electrode]].")
        rows = np.hstack([rows[:, :1], rows[:, -len(labels) :]])
        for written in self._written_ecg:  # `advance` has sampled the end of that run again.
            rows = np.vstack([written, rows[rows[:, 0] > written[:, 0].max(initial=-1) * (1 + 1e-11)]])
        return dict(zip(["time", *labels], read_only(rows).T))

    def _rows(self) -> Array:
        return np.vstack([np.empty((0, len(self._run.labels + self._run.leads.labels))), *self._samples])

    def __getitem__(self, name: str) -> Array:
        """Any variable of the cells. It is NaN in a region whose model has no such name."""
        return self._whole(self._run.values(name))

    def __setitem__(self, name: str, value: ArrayLike) -> None:
        """Set a state or a constant, to one value or to a field. A checkpoint keeps it."""
        self._run.require_whole()
        with self._run.ranks.together():
            given = arrays.shaped(value, str(name), (), self.shape, finite=False)
        self._run.setter.assign(name, given)

    def __reduce__(self) -> NoReturn:
        raise TypeError("A Tissue cannot be pickled or copied. Use `save` and `restore`.")

    def __repr__(self) -> str:
        config = self._run.config
        kind = "bidomain" if config.bidomain else "monodomain"
        return f"<Tissue: a {kind} of {' x '.join(map(str, self.shape))} nodes, at t = {self.time:g} ms>"
