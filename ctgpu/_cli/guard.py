"""Running a command so that every failure is one message and an exit code, on every rank."""

from __future__ import annotations

import sys
import time
import traceback
import warnings
from collections.abc import Callable
from contextlib import redirect_stdout
from pathlib import Path
from typing import Any, NoReturn

from ctgpu import _startup
from ctgpu._cli.terminal import Terminal
from ctgpu._errors import BackendError, ConvergenceError, CTError, CTWarning, InputError

OK, FAULT, BAD_INPUT, NOT_CONVERGED, NO_RESOURCE, INTERRUPTED = 0, 1, 2, 3, 4, 130

_KINDS: tuple[tuple[type[BaseException], str, int], ...] = (
    (InputError, "input", BAD_INPUT),
    (ConvergenceError, "convergence", NOT_CONVERGED),
    (BackendError, "backend", NO_RESOURCE),
    (MemoryError, "memory", NO_RESOURCE),
    (OSError, "file", NO_RESOURCE),
    (KeyboardInterrupt, "interrupt", INTERRUPTED),
    (CTError, "other", FAULT),
)
# Seconds that a failed rank waits for the others to fail too, before it aborts them.
_PATIENCE = 5.0


def guarded(
    work: Callable[[dict[str, Any], Terminal, Any], int], flags: dict[str, Any]
) -> NoReturn:
    """Call `work(the flags given, terminal, MPI communicator or None)`, and exit."""
    given = {name: value for name, value in flags.items() if value is not None and value != ()}
    terminal = Terminal(
        as_json=bool(given.get("json")),
        quiet=bool(given.get("quiet")),
        live=given.get("verbose", 0) < 2,
    )
    comm = failures = None
    try:
        _startup.finish()
        from ctgpu._cli.stated import with_stated  # slow to import

        given = with_stated(given)
        terminal.knows(*(value for value in given.values() if isinstance(value, Path)))
        terminal.knows(*(name for key in ("basis", "ecp") for _, name in given.get(key, ())))
        terminal.knows(given.get("auxbasis", ""))
        if given.get("mpi"):
            comm = _world()
            failures, terminal.speaks = comm.Dup(), comm.rank == 0
            if comm.rank:
                given["verbose"] = 0
        with warnings.catch_warnings(), redirect_stdout(sys.stderr):
            if given.get("verbose", 0) < 2:
                warnings.simplefilter("ignore")
            warnings.simplefilter("always", CTWarning)
            warnings.showwarning = lambda message, *_, **__: terminal.warn(str(message))
            code = work(given, terminal, comm)
        code = NO_RESOURCE if terminal.unwritten else code
    except BrokenPipeError:
        raise  # click ends quietly when the reader of a pipe has left
    except (Exception, KeyboardInterrupt) as error:
        terminal.close()
        alone = failures is not None and not _all_arrive(failures)
        terminal.speaks |= alone
        code = _report(error, terminal, f"on rank {comm.rank}: " if comm and alone else "")
        if comm and alone:
            comm.Abort(code)
    terminal.close()
    sys.exit(code)


def _report(error: BaseException, terminal: Terminal, prefix: str) -> int:
    kind, code = next((x[1:] for x in _KINDS if isinstance(error, x[0])), ("bug", FAULT))
    message = terminal.spelt(str(error))
    if kind == "bug":
        if terminal.speaks:
            traceback.print_exception(error)
        message = f"{error!r}. This is a fault in ctgpu; please report it with the lines above"
    elif kind == "interrupt":
        message = "; ".join(filter(None, ["interrupted", message]))
    elif kind == "memory" and not isinstance(error, CTError):
        message = f"out of memory. {error}"
    last = _last_result(error)
    if last is not None:
        terminal.evidence(f"The last step:\n{last.summary()}")
        message = message.replace("the summary of ctgpu run", "the summary above")
    terminal.fail(kind, prefix + message, {} if last is None else {"last": last._as_dict()})
    return code


def _last_result(error: BaseException | None) -> Any:
    """That of the solve that failed, also where a longer job has reworded its error."""
    while error is not None and getattr(error, "result", None) is None:
        error = error.__cause__ or error.__context__
    return getattr(error, "result", None)


def _world() -> Any:
    try:
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        raise BackendError(
            f"`mpi` needs an MPI library and mpi4py, from ctgpu's mpi extra: {error}"
        ) from None
    return MPI.COMM_WORLD


def _all_arrive(comm: Any) -> bool:
    request, deadline = comm.Ibarrier(), time.monotonic() + _PATIENCE
    while not request.Test():
        if time.monotonic() > deadline:
            return False
        time.sleep(0.01)
    return True
