"""The ranks that share a solve, and the collective operations between them."""

import contextlib
import os
import platform
import sys
import time
import traceback
from collections.abc import Iterator
from types import TracebackType
from typing import Any

import numpy as np

from ..errors import ConvergenceError, Interrupted, ProblemError

_TAG = 7461
# Set by the launchers of Open MPI, MVAPICH, MPICH and Intel MPI, and by srun with an MPI plugin.
RANK_VARIABLES = ("OMPI_COMM_WORLD_RANK", "MV2_COMM_WORLD_RANK", "PMI_RANK", "PMIX_RANK")


class Team:
    """An MPI communicator, or one process when `comm` is None. Every method is collective."""

    def __init__(self, comm: Any = None) -> None:
        if comm is not None and not all(hasattr(comm, name) for name in ("Get_rank", "Allreduce", "allgather")):
            raise ProblemError(f"comm must be an mpi4py communicator such as MPI.COMM_WORLD, or None; got {comm!r}")
        self.comm = comm
        self.rank: int = 0 if comm is None else comm.Get_rank()
        self.size: int = 1 if comm is None else comm.Get_size()
        self.ranks_here = 1  # on this machine, sharing its memory
        if self.size > 1:
            self.ranks_here = comm.allgather(platform.node()).count(platform.node())
            _abort_on_uncaught_exception()
        self._crowded = self.size > 1 and any(self.gather(self.ranks_here > (os.cpu_count() or 1)))

    def sum(self, values: Any) -> Any:
        """The sum over ranks of a number or an array."""
        return self._reduce(values, "SUM")

    def max(self, values: Any) -> Any:
        """The entrywise maximum over ranks of a number or an array."""
        return self._reduce(values, "MAX")

    def min(self, values: Any) -> Any:
        """The entrywise minimum over ranks of a number or an array."""
        return self._reduce(values, "MIN")

    def _reduce(self, values: Any, operation: str) -> Any:
        if self.size == 1:
            return values
        from mpi4py import MPI

        total = np.array(values, order="C")
        if self._crowded:
            self._wait([self.comm.Iallreduce(MPI.IN_PLACE, total, op=getattr(MPI, operation))])
        else:
            self.comm.Allreduce(MPI.IN_PLACE, total, op=getattr(MPI, operation))
        return total if total.ndim else total.item()

    def swap(self, parcels: list[tuple[int, np.ndarray, np.ndarray]]) -> None:
        """Send one contiguous array to each listed rank, and fill another from it. Only those ranks take part."""
        requests = []
        for rank, outgoing, incoming in parcels:
            requests += [self.comm.Irecv(incoming, rank, _TAG), self.comm.Isend(outgoing, rank, _TAG)]
        if requests:
            self._wait(requests)

    def _wait(self, requests: list[Any]) -> None:
        """MPI spins while it waits. With more ranks than cores, that starves the very rank that it waits for."""
        kind = type(requests[0])
        while self._crowded and not kind.Testall(requests):
            os.sched_yield() if hasattr(os, "sched_yield") else time.sleep(0)
        kind.Waitall(requests)

    def gather(self, value: Any) -> list[Any]:
        """Every rank's value, on every rank."""
        return [value] if self.size == 1 else self.comm.allgather(value)

    @contextlib.contextmanager
    def together(self) -> Iterator[None]:
        """Run a block that does not communicate. If it fails on any rank, every rank raises that failure."""
        if self.size == 1:
            yield
            return
        failure: Exception | None = None
        try:
            yield
        except Exception as error:
            failure = error
        reports = self.gather(None if failure is None else _describe(failure, self.rank))
        for report in reports:
            if report is not None:
                kind, message = report
                shared = kind(message)
                shared.on_every_rank = True
                raise shared from failure


def _describe(error: Exception, rank: int) -> tuple[type[Exception], str]:
    if isinstance(error, ProblemError):
        return ProblemError, str(error)
    if isinstance(error, OSError):
        return OSError, str(error)
    return RuntimeError, f"rank {rank} failed with {type(error).__name__}: {error}"


def _abort_on_uncaught_exception() -> None:
    """After an uncaught exception Python waits in MPI_Finalize, which hangs if other ranks are still at work."""
    if getattr(sys.excepthook, "ends_mpi_job", False):
        return
    previous = sys.excepthook

    def hook(kind: type[BaseException], error: BaseException, trace: TracebackType | None) -> None:
        mpi: Any = sys.modules.get("mpi4py.MPI")
        if mpi is None or not mpi.Is_initialized() or mpi.Is_finalized() or mpi.COMM_WORLD.Get_size() == 1:
            previous(kind, error, trace)
            return
        rank = mpi.COMM_WORLD.Get_rank()
        shared = isinstance(error, ProblemError | ConvergenceError | Interrupted) or hasattr(error, "on_every_rank")
        if shared and rank > 0:
            time.sleep(5)  # rank 0 prints the message and ends the job; if it does not, this rank will
        if shared:
            print(f"{kind.__name__}: {error}", file=sys.stderr)
        else:
            print(f"rank {rank} failed:\n" + "".join(traceback.format_exception(kind, error, trace)), file=sys.stderr)
        sys.stdout.flush()
        sys.stderr.flush()
        time.sleep(0.2)  # lets the launcher forward the message before it kills the job
        mpi.COMM_WORLD.Abort(1)

    hook.ends_mpi_job = True  # type: ignore[attr-defined]
    sys.excepthook = hook


SERIAL = Team()

if any(name in os.environ for name in RANK_VARIABLES):  # a rank can fail before it first meets the others
    _abort_on_uncaught_exception()
