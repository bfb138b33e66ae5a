"""What each rank runs: some or all scenarios of a test module, with their outcomes saved."""

import io
import json
import sys
import warnings
from contextlib import redirect_stdout
from importlib import import_module
from pathlib import Path

import ctgpu


def outcome(scenario, comm):
    with warnings.catch_warnings(record=True) as caught, redirect_stdout(io.StringIO()) as log:
        warnings.simplefilter("always", ctgpu.CTWarning)
        try:
            found = scenario(comm)
        except ctgpu.CTError as error:
            last = getattr(error, "result", None)
            found = {"error": type(error).__name__, "message": str(error)}
            found["last"] = last and last.e_tot
    said = [str(x.message) for x in caught if x.category is ctgpu.CTWarning]
    return found | {"log": log.getvalue(), "warnings": said}


def main(module, *names):
    from mpi4py import MPI

    comm = MPI.COMM_WORLD
    sys.excepthook = lambda *error: (sys.__excepthook__(*error), comm.Abort(1))
    scenarios = import_module(f"tests.mpi.{module}").SCENARIOS
    found = {name: outcome(scenarios[name], comm) for name in names or scenarios}
    Path(f"rank{comm.rank}.json").write_text(json.dumps(found))


if __name__ == "__main__":
    main(*sys.argv[1:])
