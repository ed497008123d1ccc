"""The processes that share a tissue: one, or the ranks of an MPI communicator.

Every method is collective: all ranks call it, in the same order.
"""

from __future__ import annotations

import os
import pickle
import platform
import sys
import warnings
import weakref
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cache
from types import TracebackType
from typing import Any, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from cellml_compile.errors import Error, SimulationError, UsageError, warn
from cellml_compile.runtime.arrays import Array

_Value = TypeVar("_Value")
_SIZE_VARIABLES = ("OMPI_COMM_WORLD_SIZE", "PMI_SIZE", "MV2_COMM_WORLD_SIZE", "SLURM_STEP_NUM_TASKS")
_MESSAGE_BYTES = 1 << 26


def launched_world() -> Any:
    """MPI's world, if a launcher such as mpirun started this process among others; or None."""
    sizes = [int(text) for name in _SIZE_VARIABLES if (text := os.environ.get(name, "")).isdecimal()]
    if not sizes or sizes[0] < 2:
        return None
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise Error(
            f"this is one of {sizes[0]} ranks, which needs mpi4py: {error}\n  Run pip install mpi4py."
        ) from None
    if MPI.COMM_WORLD.Get_size() != sizes[0]:
        raise Error(
            f"the launcher started {sizes[0]} ranks, and mpi4py sees {MPI.COMM_WORLD.Get_size()}\n"
            "  Start the run with the mpirun of the MPI that mpi4py uses."
        )
    return MPI.COMM_WORLD


def _free(communicator: Any) -> None:
    """MPI has only some thousands, and mpi4py frees none."""
    from mpi4py import MPI

    if not MPI.Is_finalized():
        communicator.Free()


@cache
def _end_all_after_an_uncaught_error() -> None:
    """A rank that a script's own error ends would leave the others waiting for it for ever."""
    from mpi4py.run import set_abort_status

    before = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, traceback: TracebackType | None) -> None:
        if not sys.flags.inspect and not hasattr(sys, "ps1"):
            set_abort_status(1)
        before(kind, error, traceback)

    sys.excepthook = hook


class Ranks:
    def __init__(self, communicator: Any = None) -> None:
        if communicator is not None and not hasattr(communicator, "Sendrecv"):
            raise UsageError(f"communicator must be one of mpi4py, not {communicator!r:.60}")
        self.size: int = 1 if communicator is None else communicator.Get_size()
        self.rank: int = 0 if communicator is None else communicator.Get_rank()
        self._mpi = communicator.Dup() if self.size > 1 else None
        if self._mpi is not None:
            weakref.finalize(self, _free, self._mpi)
            _end_all_after_an_uncaught_error()

    @property
    def is_first(self) -> bool:
        return self.rank == 0

    @property
    def communicator(self) -> Any:
        """mpi4py's, or None for one process."""
        return self._mpi

    def everyones(self, value: _Value) -> list[_Value]:
        return [value] if self._mpi is None else self._mpi.allgather(value)

    def stacked(self, values: ArrayLike) -> Array:
        """As `everyones`, but quicker: for numbers, of which all ranks have as many."""
        own = np.array(values, dtype=float)
        if self._mpi is None:
            return own[None]
        self._mpi.Allgather(own.reshape(-1), (rows := np.empty((self.size, *own.shape))).reshape(-1))
        return rows

    def dealt(self, values: list[_Value]) -> list[_Value]:
        """Each rank gives one to every rank, and gets one from each."""
        return values if self._mpi is None else self._mpi.alltoall(values)

    def firsts(self, value: _Value) -> _Value:
        return value if self._mpi is None else self._mpi.bcast(value)

    def sum_on_this_machine(self, value: float) -> float:
        """Over the ranks that share its memory."""
        values = self.everyones((platform.node(), value))
        return sum(each for machine, each in values if machine == platform.node())

    @contextmanager
    def together(self, kind: type[BaseException] = Exception) -> Iterator[None]:
        """An error on any rank is raised on all, so that none waits for ever. Nothing inside is collective."""
        try:
            yield
        except kind as error:
            if self._mpi is None:
                raise
            rank, earliest = _earliest(self.everyones(_portable(error)))
            if rank == self.rank:
                raise
            raise earliest from None
        errors = self.everyones(None)
        if errors.count(None) < self.size:
            raise _earliest(errors)[1]

    @contextmanager
    def warning_once(self) -> Iterator[None]:
        """The first rank gives each warning that any of them meets inside."""
        with warnings.catch_warnings(record=True) as said:
            warnings.simplefilter("always")
            yield
        parts = self.everyones([(str(each.message), each.category) for each in said])
        with self.together():
            for message, category in dict.fromkeys(each for part in parts if self.is_first for each in part):
                warn(message, category)

    def on_first(self, work: Callable[[], _Value]) -> _Value:
        """The result of work that only the first rank does."""
        result: Any = None
        with self.together():
            if self.is_first:
                result = work()
        value: _Value = self.firsts(result)
        return value

    def exchange(self, parcels: Mapping[int, tuple[Array, Array]]) -> None:
        """By each neighbour's rank: what to send to it, and where to put what it sends."""
        if self._mpi is not None and parcels:
            requests = [self._mpi.Irecv(incoming, rank) for rank, (_, incoming) in parcels.items()]
            requests += [self._mpi.Isend(outgoing, rank) for rank, (outgoing, _) in parcels.items()]
            requests[0].Waitall(requests)

    def joined(self, own: NDArray[Any]) -> NDArray[Any]:
        """Everyone's flat arrays end to end on the first rank, and an empty one on the others."""
        total = sum(self.everyones(len(own)))
        whole, at = np.empty(total if self.is_first else 0, own.dtype), 0

        def take(piece: NDArray[Any]) -> None:
            nonlocal at
            whole[at : at + len(piece)], at = piece, at + len(piece)

        self.funnel(iter([own]), take)
        return whole

    def funnel(self, parts: Iterator[NDArray[Any]], take: Callable[[NDArray[Any]], object]) -> None:
        """The first rank takes everyone's arrays in order, flat, and holds only a piece of one at a time."""
        pieces = (
            flat[at : at + _MESSAGE_BYTES // flat.itemsize]
            for flat in map(np.ravel, parts)
            for at in range(0, len(flat), _MESSAGE_BYTES // flat.itemsize)
        )
        if self._mpi is not None and not self.is_first:
            for piece in pieces:
                self._mpi.ssend(piece, 0, tag=1)
            self._mpi.ssend(None, 0, tag=1)
        incoming = self._incoming()
        with self.together():
            try:
                for source in (pieces, incoming) if self.is_first else ():
                    for piece in source:
                        take(piece)
            finally:
                for _ in incoming:  # After an error the others still send.
                    pass

    def _incoming(self) -> Iterator[NDArray[Any]]:
        if self._mpi is not None and self.is_first:
            for rank in range(1, self.size):
                while (piece := self._mpi.recv(source=rank, tag=1)) is not None:
                    yield piece


def _earliest(errors: Sequence[BaseException | None]) -> tuple[int, BaseException]:
    """Of the ranks' errors, with its rank."""
    raised = [(rank, error) for rank, error in enumerate(errors) if error is not None]
    return min(raised, key=lambda each: (isinstance(each[1], SimulationError) and each[1].time) or 0)


def _portable(error: BaseException) -> BaseException:
    with suppress(Exception):
        pickle.loads(pickle.dumps(error))
        return error
    return Error(str(error))
