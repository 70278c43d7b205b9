"""The arguments and flags that commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from stackgrid.runs.settings import METHODS

CaseName = Annotated[str, Argument(metavar="CASE", help="A bundled case's name, or a path to a case file.")]
Overrides = Annotated[
    list[str] | None, Option("--set", metavar="KEY=VALUE", help="Override a key of the case. May be repeated.")
]
AsJson = Annotated[bool, Option("--json", help="Print one JSON object and nothing else.")]
Method = Annotated[str, Option(metavar="NAME", help=f"One of {', '.join(METHODS)}.")]
LeaderStrategy = Annotated[
    str | None, Option(metavar="NAME|FILE.py[:CLASS]", help="How the leader looks for prices.", show_default=False)
]
NoVerify = Annotated[bool, Option("--no-verify", help="Do not check the outcome with the exact solver.")]
TimeLimit = Annotated[
    float | None, Option(metavar="S", help="Seconds for the exact solver's proof: 30 when it verifies.")
]
_SOLVERS = "The exact solver's MILP solver: highs, scip, gurobi, cplex or xpress."
Solver = Annotated[str, Option(metavar="NAME", help=_SOLVERS)]
SolverIfAny = Annotated[str | None, Option(metavar="NAME", help=f"{_SOLVERS} The default is highs.")]
Threads = Annotated[int | None, Option(metavar="N", help="Threads for the exact solver: one a core by default.")]
Polish = Annotated[bool, Option("--polish", help="Commit the better prices, if verification finds any.")]
Seed = Annotated[int, Option(metavar="N", help="Seed of everything random.")]
Workers = Annotated[int, Option(metavar="N", help="Number of local processes to work in.")]
Scheduler = Annotated[str | None, Option(metavar="ADDRESS", help="A Dask scheduler whose cluster does the work.")]
Broker = Annotated[str | None, Option(metavar="ADDRESS", help="An MQTT broker at which the followers wait.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="The run folder. The default is a new one under results/.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace the run folder that --out names.")]

INTERRUPTED = 130  # as a shell reports Ctrl-C
