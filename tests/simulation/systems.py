"""Systems small enough to replay on paper."""

from stackgrid.runs.loading import load_case
from stackgrid.runs.methods import solve
from stackgrid.runs.settings import Observer, Settings

GRID = {"type": "grid", "price": 0.1}
HYDROGEN = {
    "type": "hydrogen",
    "heating_value": 40,
    "electrolyser": {"max_power": 20, "efficiency": 0.5},
    "fuel_cell": {"max_power": 20, "efficiency": 0.5},
    "tank": {"max_mass": 5, "initial_mass": 2, "final_mass": 2},
}


def load(power=10, **keys):
    return {"type": "load", "power": power, **keys}


def generator(max_power=30, **keys):
    return {"type": "generator", "max_power": max_power, "cost": 0.5, **keys}


def battery(energy=25, **keys):
    """Full, and planned to stay so."""
    sizes = {"max_energy": energy, "initial_energy": energy, "final_energy": energy}
    return {"type": "battery", **sizes, "max_charge": 20, "max_discharge": 20, "cost": 0.01, **keys}


def chain(kind="dc", resistance=0.01, max_current=None, **keys):
    """Buses 1, 2 and 3 in a row, at 400 V."""
    wire = {"resistance": resistance, "max_current": max_current}
    lines = {"a": {"from": 1, "to": 2, **wire}, "b": {"from": 2, "to": 3, **wire}}
    return {"type": kind, "voltage": 400, "slack": 1, "lines": lines, **keys}


def tables(devices, followers=None, network=None, steps=6, step_hours=1, **leader):
    return {
        "horizon": {"steps": steps, "step_hours": step_hours},
        "leader": {"name": "op", "devices": {"grid": GRID, **devices}, **leader},
        "followers": followers or {},
        **({"network": network} if network else {}),
    }


def solved(case, method="central", **keys):
    result = solve(load_case(case, keys), Settings(method, verify=False), Observer())
    assert result.outcome.feasible, result.outcome.reason
    return result


def plan(*arguments, **keys):
    return solved(tables(*arguments, **keys))


def course(islanding, device, variable):
    """A variable's values, by hour, while its device is off its plan."""
    table = islanding.dispatch
    rows = table[(table.device == device) & (table.variable == variable)]
    return dict(zip(rows.hour, rows.value, strict=True))


def first(islanding):
    return islanding.summary["events"][0]
