"""Small bilevel problems as tables: their Pyomo models, a seeded generator, and an answer by enumeration."""

from itertools import combinations

import numpy as np
import pyomo.environ as pyo
from scipy.optimize import linprog


def build(table, row_scale=1.0, objective_scale=1.0):
    """Both levels minimise; `x` is the leader's and `y` the follower's."""
    model = pyo.ConcreteModel()
    model.follower = follower = pyo.Block()
    for block, name in ((model, "x"), (follower, "y")):
        limits = list(zip(table[name]["lower"], table[name]["upper"], strict=True))
        block.add_component(name, pyo.Var(range(len(limits)), bounds=dict(enumerate(limits))))
    x, y = list(model.x.values()), list(follower.y.values())
    for variable, integer in zip(x, table["x"]["integer"], strict=True):
        variable.domain = pyo.Integers if integer else pyo.Reals
    for block, level, scale in ((model, "leader", 1.0), (follower, "follower", row_scale)):
        block.rows = pyo.ConstraintList()
        for row in table[level]["rows"]:
            body, limit = scale * (dot(row["x"], x) + dot(row["y"], y)), scale * row["rhs"]
            block.rows.add((None if row["sense"] == "<=" else limit, body, None if row["sense"] == ">=" else limit))
    leader, products = table["leader"], table.get("bilinear") or []
    cost = dot(leader["cx"], x) + dot(leader["cy"], y) + leader["constant"]
    model.cost = pyo.Objective(expr=cost + sum(value * x[i] * y[j] for i, j, value, _ in products))
    cost = dot(table["follower"]["cy"], y) + sum(value * x[i] * y[j] for i, j, _, value in products)
    follower.cost = pyo.Objective(expr=objective_scale * cost)
    return model


def dot(coefficients, variables):
    return sum(coefficient * variable for coefficient, variable in zip(coefficients, variables, strict=True))


def random_table(seed, pricing):
    """With `pricing` the leader earns `x·y`; without, `x` stands in the follower's rows. Some limits are missing."""
    rng = np.random.default_rng(seed)

    def numbers(count, most=4):
        return (rng.integers(-most, most + 1, count) * (rng.random(count) < 0.8)).tolist()

    def box(count, bounded):
        lower = [int(rng.integers(-2, 1)) if rng.random() < 0.9 else None for _ in range(count)]
        return {"lower": lower, "upper": [int(rng.integers(1, 6)) if rng.random() < bounded else None for _ in lower]}

    def row(with_x):
        sense = rng.choice(["<=", ">=", "=="], p=[0.45, 0.4, 0.15]).item()
        limit = int(rng.integers(-1, 7)) * (-1 if sense == ">=" else 1)
        return {"x": numbers(2) if with_x else [0, 0], "y": numbers(3), "sense": sense, "rhs": limit}

    return {
        "x": {**box(2, 0.8), "integer": [bool(rng.random() < 0.2), False]},
        "y": box(3, 0.75),
        "leader": {"cx": numbers(2), "cy": numbers(3), "constant": 1, "rows": [row(True)][: rng.integers(2)]},
        "follower": {"cy": numbers(3), "rows": [row(not pricing) for _ in range(rng.integers(1, 4))]},
        "bilinear": [[i, j, -value, value] for j, value in enumerate(numbers(3, 2)) for i in [j % 2] if pricing],
    }


def enumerate_active_sets(table):
    """The optimum (inf if infeasible, -inf if unbounded), from one LP for each set of rows that may hold multipliers.

    A dual vertex has at most as many multipliers as there are `y`. The LP's columns are `x`, `y` and the multipliers.
    """
    nx, ny = len(table["x"]["lower"]), len(table["y"]["lower"])
    rows = at_least(table["follower"]["rows"], nx + ny)
    for name, sign in (("lower", 1), ("upper", -1)):
        units = [(j, limit) for j, limit in enumerate(table["y"][name]) if limit is not None]
        rows = np.vstack([rows, *(sign * np.r_[np.eye(nx + ny)[nx + j], limit] for j, limit in units)])
    every = np.vstack([rows, at_least(table["leader"]["rows"], nx + ny)])
    prices, own_cost = np.zeros((ny, nx)), np.array(table["follower"]["cy"])
    for i, j, _, value in table["bilinear"]:
        prices[j, i] += value
    earns = bool(table["bilinear"])
    best = np.inf
    for size in range(ny + 1):
        for active in (rows[list(chosen)] for chosen in combinations(range(len(rows)), size)):
            if size and np.linalg.matrix_rank(active[:, nx:-1]) < size:
                continue
            equations = np.block(
                [[active[:, :-1], np.zeros((size, size))], [-prices, np.zeros((ny, ny)), active[:, nx:-1].T]]
            )
            problem = {
                "A_ub": -np.c_[every[:, :-1], np.zeros((len(every), size))],
                "b_ub": -every[:, -1],
                "A_eq": equations,
                "b_eq": np.r_[active[:, -1], own_cost],
                "bounds": [
                    *zip(table["x"]["lower"], table["x"]["upper"], strict=True),
                    *[(None, None)] * ny,
                    *[(0, None)] * size,
                ],
                "options": {"presolve": False, "mip_rel_gap": 0},
            }
            cost = np.r_[table["leader"]["cx"], table["leader"]["cy"] + earns * own_cost, -active[:, -1] * earns]
            integer = np.r_[table["x"]["integer"], np.zeros(ny + size)]
            relaxed = linprog(cost, **problem)
            if (
                relaxed.status != 2
                and (whole := linprog(cost * relaxed.success, integrality=integer, **problem)).success
            ):
                best = min(best, whole.fun if relaxed.success else -np.inf)
    return best + table["leader"]["constant"]


def at_least(rows, width):
    """Rows as `[a, b]` for `a·(x, y) ≥ b`."""
    signs = {">=": [1], "<=": [-1], "==": [1, -1]}
    lines = [sign * np.r_[row["x"], row["y"], row["rhs"]] for row in rows for sign in signs[row["sense"]]]
    return np.array(lines, dtype=float).reshape(-1, width + 1)
