"""Many cells that advance together."""

from __future__ import annotations

from typing import NoReturn

import numpy as np
from numpy.typing import ArrayLike

from cellml_compile.runtime import arrays
from cellml_compile.runtime.arrays import Array, read_only
from cellml_compile.runtime.builds import Builds
from cellml_compile.runtime.engine import NO_STIMULUS, Engine, Progress
from cellml_compile.runtime.overruled import warn_of_dropped
from cellml_compile.runtime.prepare import read_control, read_stimulus
from cellml_compile.runtime.trace import voltage_name


class Cells:
    """Made by `Stepper.cells`. A cell's results depend neither on its position nor on the threads."""

    def __init__(self, builds: Builds, engine: Engine) -> None:
        self._builds, self._engine, self._storage = builds, engine, engine.storage

    def advance(
        self,
        duration: float,
        dt: float | None = None,
        *,
        stimulus: ArrayLike | None = None,
        rtol: float | None = None,
        atol: float | None = None,
        progress: Progress | None = None,
    ) -> None:
        """Advance every cell by `duration`. `dt`, `rtol`, `atol` and `progress` are as in `Stepper.simulate`.

        `stimulus` is a current in uA/uF, negative to depolarise, for all cells or for each. It lasts for this
        call and adds to the model's own, or the protocol's. After Ctrl-C all cells stand at the same `time`,
        and can go on.
        """
        library, current = self._engine.library, NO_STIMULUS
        duration, control = (
            arrays.not_negative(duration, "duration"),
            read_control(library.manifest, dt, rtol, atol),
        )
        if stimulus is not None:
            current = self._storage.padded(read_stimulus(library.manifest, stimulus, len(self)))
        self._engine.advance(duration, control, current, progress)

    @property
    def time(self) -> float:
        """The time at which all cells stand."""
        return self._engine.time

    @property
    def voltage(self) -> Array:
        """Each cell's membrane potential: a read-only copy."""
        return self[voltage_name(self._engine.library.manifest)]

    @property
    def state(self) -> Array:
        """A row of states per cell: a read-only copy, which `state=` accepts."""
        return read_only(self._storage.get_states(0, len(self)))

    def __getitem__(self, name: str) -> Array:
        """Each cell's value of any variable, now: a read-only copy."""
        found = self._engine.library.names(name)
        return read_only(found.read(self._engine.values(found.variable)))

    def __setitem__(self, name: str, value: ArrayLike) -> None:
        """Set a state or a constant, for all cells or for each."""
        engine, names = self._engine, self._engine.library.names
        found = names(name)
        if found.variable in names.state_index:
            values = found.written(arrays.shaped(value, name, (), (len(self),)))
            engine.before_change()
            engine.set_state(names.state_index[found.variable], values)
        else:
            changed = self._builds.read({name: value}, (len(self),))
            engine.before_change()
            if exposed := list(self._storage.parameters):
                engine.use(self._builds.exposing([*exposed, *changed], engine.plan.driven), changed)
            else:
                shared = {name: np.array(value) for name, value in engine.library.constants.items()}
                engine.use(
                    *self._builds.setting(shared | changed, engine.plan.driven, engine.plan.stimulates)
                )
            warn_of_dropped(engine, changed)

    def __len__(self) -> int:
        return self._storage.count

    def __reduce__(self) -> NoReturn:
        raise TypeError(
            "Cells cannot be pickled or copied. Keep `cells.state` and `cells.time`, and pass them to "
            "`stepper.cells` as `state` and `start`."
        )

    def __repr__(self) -> str:
        manifest, where = self._engine.library.manifest, self._engine.where
        return (
            f"<Cells: {len(self)} of {manifest.model} under {manifest.method}{where}, at t = {self.time:g}>"
        )
