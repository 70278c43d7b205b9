"""`export`: a case's game as one MILP, in a file that any solver reads."""

from collections.abc import Mapping
from dataclasses import asdict
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from stackgrid.agents.aim import Aim
from stackgrid.bilevel.model_file import write_single_level
from stackgrid.errors import InputError, warn
from stackgrid.market.benchmarks import build_central
from stackgrid.market.exact import build_game
from stackgrid.optim.solver import Clock
from stackgrid.report.record import FORMAT
from stackgrid.runs.folder import SCRATCH
from stackgrid.runs.loading import CaseLike, load_case
from stackgrid.runs.scenarios import planned_case
from stackgrid.runs.settings import Settings
from stackgrid.scenarios.case import Case


def export(
    case: CaseLike, file: str | Path, *, set: Mapping[str, Any] | None = None, seed: int = 0, overwrite: bool = False
) -> dict[str, Any]:
    """Return a summary of the game's single-level model, after writing it to a file with its derived bounds.

    The model's optimum is the leader's objective, in the case's units and sense. A case without a tariff gives its
    model of least total cost.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        file: The file to write. Its ending, `.mps` or `.lp`, says the format.
        set: Values for dotted keys, as in `run`.
        seed: Seed of the days that the case draws.
        overwrite: Whether a file that exists may be replaced.

    Returns:
        The `objective` (its `name`, `sense` and `unit`), the numbers of `variables`, `integers` and `constraints`, and
        whether the objective is `quadratic`.

    Raises:
        InputError: The game has no such model, or the file cannot be written. The message says why.

    Examples:
        >>> stackgrid.export("peak-shaving", "peak.lp")["objective"]["sense"]
        'minimise'
    """
    path = Path(file).expanduser()
    if path.suffix.lower() not in (".mps", ".lp") or path.is_dir():
        raise InputError(f"{path} must be a file that ends in .mps or .lp, which says the format to write.")
    if path.exists() and not overwrite:
        raise InputError(f"{path} exists, and is left as it is. Choose another name, or give --overwrite.")
    game = planned_case(load_case(case, set), Settings(seed=seed).seed)
    model, followers, shown = _model_of(game)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with TemporaryDirectory(prefix=SCRATCH, dir=path.parent) as folder:
            size = write_single_level(model, followers, draft := Path(folder, f"model{path.suffix.lower()}"), shown)
            draft.replace(path)
    except OSError as error:
        raise InputError(f"{path} cannot be written: {error.strerror}.") from error
    name = game.leader.objective if game.leader.tariff else "total_cost"
    objective = {
        "name": "risk_weighted_profit" if game.leader.tariff and game.leader.risk else name,
        "sense": "maximise" if game.leader.tariff and Aim(game).sense > 0 else "minimise",
        "unit": game.units.power if name == "peak" else game.units.currency,
    }
    return {"format": FORMAT, "case": game.name, "file": str(path), "objective": objective, **asdict(size)}


def _model_of(case: Case) -> tuple[Any, Any, list[Any]]:
    """The Pyomo model, its followers' blocks, and the variables that a reader looks for."""
    if case.network and case.network.tighten_limits:
        warn("The model has the network's limits as they stand. For the tightened ones, export a run's case.toml.")
    if case.leader.tariff is None:
        model = build_central(case)
        return model, [], [variable for site in model.follower.values() for variable in site.exchange.values()]
    model = build_game(case, Clock(None))
    billed = [variable for site in model.follower.values() for variable in site.quantities.flat]
    return model, model.follower, [*model.price.values(), *billed]
