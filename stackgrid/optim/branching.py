"""Best-first branch and bound over HiGHS's LPs, from the cuts that HiGHS finds at the root.

HiGHS's own search dives for answers, and meanwhile its bound stands still. Where a good answer is known, it is faster
to split only the node with the lowest bound, and only on integers whose relaxation the caller finds exploited.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass, field, replace
from heapq import heappop, heappush
from typing import Any

import highspy
import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.optim.matrices import diagonal, entry_rows, largest
from stackgrid.optim.program import Program, SolverError
from stackgrid.optim.scaling import divide_rows
from stackgrid.optim.solver import LEAN_MILP, Clock, Solution, Solver, Watch

_ROOT_ONLY: dict[str, Any] = {
    **LEAN_MILP,
    "presolve": "off",  # so that the cuts are in the program's own columns
    "mip_detect_symmetry": False,
    "mip_heuristic_effort": 0.0,
    "mip_pool_soft_limit": 1,
    "mip_max_nodes": 1,
}
_WARM: dict[str, Any] = {
    "presolve": "off",
    "simplex_dual_edge_weight_strategy": 1,  # Devex; the exact weights cost more than a node's few pivots
    "dual_simplex_cost_perturbation_multiplier": 0.0,
    "simplex_iteration_limit": 100_000,
}
_HIGHS = highspy.HighsModelStatus
_NEW_TRIALS, _KNOWN_TRIALS = 2, 1  # strong branching at a node, on integers without and with pseudocosts
_PLATEAU = 100  # nodes
_BATCH = 8  # nodes for each thread, between two merges


class RootSolver(Solver):
    """HiGHS at the root node of a MILP, among the points whose objective is below `cutoff`."""

    def __init__(self, program: Program, cutoff: float, gap: float) -> None:
        # HiGHS rescales rows and continuous columns even without presolve, unless their largest entries are near 1.
        entries, (height, width) = program.matrix @ diagonal(~program.integer), program.matrix.shape
        rows = largest(entry_rows(entries), entries.data, height)
        self._sizes = sizes = largest(entries.indices, entries.data / rows[entry_rows(entries)], width)
        scaled = replace(program, matrix=program.matrix @ diagonal(1 / sizes), cost=program.cost / sizes)
        scaled = divide_rows(replace(scaled, lower=program.lower * sizes, upper=program.upper * sizes), rows)
        super().__init__(scaled, objective_bound=cutoff, mip_rel_gap=gap, **_ROOT_ONLY)
        if self._highs.getOptionValue("mip_find_analytic_centre")[0] == highspy.HighsStatus.kOk:
            self.set_options(mip_find_analytic_centre=False)
        self._original = program

    def cut(self, clock: Clock, watch: Watch) -> tuple[Solution, Program]:
        """The root's answer and bound, and the program with its cuts. It has none if the root was not finished."""
        program = self._original

        def take(event: Any) -> None:
            nonlocal program
            pool = event.data_out
            if pool.cutpool_num_col == len(self._sizes) and pool.cutpool_num_cut:
                entries = tuple(map(np.array, (pool.cutpool_value, pool.cutpool_index, pool.cutpool_start)))
                rows = sparse.csr_array(entries, (pool.cutpool_num_cut, len(self._sizes))) @ diagonal(self._sizes)
                program = self._original.with_rows(rows, np.array(pool.cutpool_lower), np.array(pool.cutpool_upper))

        self.watch = lambda objective, bound, explored=0.0: program is not self._original or watch(objective, bound)
        self._highs.cbMipGetCutPool.subscribe(take)
        try:
            found = self.solve(clock.left)
        finally:
            self._highs.cbMipGetCutPool.clear()
            self.watch = None
        return replace(found, values=found.values / self._sizes if len(found.values) else found.values), program


@dataclass(order=True)
class Node:
    """A solved LP. `limits` holds the lower and the upper bound of each integer, and `places` count the integers."""

    bound: float
    limits: Array = field(compare=False)
    basis: Any = field(compare=False)
    places: Indices = field(compare=False)
    """The integers that are worth branching on, the most violated first."""
    values: Array = field(compare=False)


class NodeSolver(Solver):
    """The LP relaxation of a MILP, under each node's bounds. `violations` rates the integers at a point."""

    def __init__(self, program: Program, violations: Callable[[Array], Array]) -> None:
        super().__init__(program.relaxed(), **_WARM)
        self._integers, self._violations = np.flatnonzero(program.integer).astype(np.int32), violations

    def node(self, limits: Array, basis: Any, cutoff: float, clock: Clock) -> Node | None:
        """The node within `limits`, from its parent's `basis`, or None if nothing in it is below `cutoff`."""
        self._load(limits, basis)
        self.set_options(objective_bound=cutoff, time_limit=self._highs.getRunTime() + clock.left)
        self._run_alone()
        if (status := self._highs.getModelStatus()) in (_HIGHS.kInfeasible, _HIGHS.kObjectiveBound):
            return None
        if status != _HIGHS.kOptimal:
            self._highs.clearSolver()
            self.set_options(objective_bound=np.inf)
            if (verdict := self._run(clock.left)) == "infeasible":
                return None
            if verdict != "optimal":
                raise TimeoutError if verdict == "time_limit" else SolverError("a node's LP is unbounded")
        if (bound := self._highs.getObjectiveValue()) >= cutoff:
            return None
        solution = self._highs.getSolution()
        point, slopes = np.array(solution.col_value), np.array(solution.col_dual)[self._integers]
        values, reach = point[self._integers], np.floor((cutoff - bound) / np.maximum(abs(slopes), 1e-12))
        lower = np.where(slopes < -1e-6, np.maximum(limits[0], limits[1] - reach), limits[0])  # by reduced costs
        upper = np.where(slopes > 1e-6, np.minimum(limits[1], limits[0] + reach), limits[1])
        violations = np.where(lower < upper, self._violations(point), 0)
        places = np.argsort(-violations, kind="stable")[: np.count_nonzero(violations)].astype(np.int32)
        return Node(bound, np.array([lower, upper]), self._highs.getBasis(), places, values[places])

    def point(self, node: Node) -> Array:
        """The values of all columns at a node, which it does not keep."""
        self._load(node.limits, node.basis)
        self.set_options(objective_bound=np.inf)
        return self.solve().values

    def _load(self, limits: Array, basis: Any) -> None:
        self.set_bounds(self._integers, *limits)
        if basis is not None:
            self._highs.setBasis(basis)


class Tree:
    """The open nodes, which together hold every point of `program` below `cutoff`. Lower `cutoff` at any time.

    `violations` gives, for each integer, how much a point exploits its relaxation. A point with none is an answer.
    """

    def __init__(
        self, program: Program, violations: Callable[[Array], Array], cutoff: float, threads: int, clock: Clock
    ) -> None:
        self.cutoff, self.nodes = cutoff, 0
        self._risen = -np.inf, 0  # the bound when it last rose, and the nodes by then
        self._solvers = [NodeSolver(program, violations) for _ in range(threads)]
        limits = np.array([np.ceil(program.lower - 1e-9), np.floor(program.upper + 1e-9)])
        root = self._solvers[0].node(limits[:, program.integer], None, cutoff, clock)
        self.open = [root] if root else []
        self._leaves = np.inf  # the lowest bound of the nodes that were answers
        self._gains, self._trials = np.zeros((2, program.integer.sum())), np.zeros(program.integer.sum())

    @property
    def bound(self) -> float:
        return min(self.cutoff, self._leaves, self.open[0].bound if self.open else np.inf)

    @property
    def is_finished(self) -> bool:
        return not self.open or self.open[0].bound >= self.cutoff

    @property
    def is_stalled(self) -> bool:
        """Whether the bound has stood still for long, and for most of the search. Tied nodes then only multiply."""
        return self.nodes - self._risen[1] > max(_PLATEAU, self._risen[1])

    def lowest_point(self) -> Array:
        """The LP's optimum at the open node with the lowest bound."""
        return self._solvers[0].point(self.open[0])

    def advance(self, clock: Clock) -> Array | None:
        """Split the lowest nodes, or else return the answer that the lowest is. A `TimeoutError` loses no node."""
        if not len(self.open[0].places):
            point = self.lowest_point()
            self._leaves = min(self._leaves, heappop(self.open).bound)
            return point
        threads = len(self._solvers)
        count, batch = min(len(self.open) // 4, _BATCH * threads) if threads > 1 else 1, list[Node]()
        while len(batch) < max(count, 1) and not self.is_finished and len(self.open[0].places):
            batch.append(heappop(self.open))

        def work(at: int) -> list[tuple[list[Node], list[tuple[int, Array]]]]:
            return [self._split(self._solvers[at], node, clock) for node in batch[at::threads]]

        try:
            if len(batch) == 1:
                splits = work(0)
            else:
                with ThreadPoolExecutor(threads) as pool:
                    splits = [split for share in pool.map(work, range(threads)) for split in share]
            self.nodes += len(batch)
            batch = [child for children, _ in splits for child in children]
        finally:
            for node in batch:
                heappush(self.open, node)
        for place, gains in (trial for _, trials in splits for trial in trials):
            self._gains[:, place] += gains
            self._trials[place] += 1
        if self.bound > self._risen[0] + 1e-9 * max(abs(self.bound), 1):
            self._risen = self.bound, self.nodes
        return None

    def _split(self, solver: NodeSolver, node: Node, clock: Clock) -> tuple[list[Node], list[tuple[int, Array]]]:
        """The open children of the best branching that was tried, and each trial's gains for a unit of change."""
        places, small = node.places, 1e-3 * (self.cutoff - node.bound)
        floors = np.clip(np.floor(node.values), node.limits[0, places], node.limits[1, places] - 1)
        moves = np.maximum([node.values - floors, floors + 1 - node.values], 0.01)
        known = self._trials[places] > 0
        promise = (moves * self._gains[:, places] / np.maximum(self._trials[places], 1) + small).prod(axis=0)
        ranked = np.flatnonzero(known)[np.argsort(-promise[known], kind="stable")]
        best, children, trials = 0.0, [], []
        for at in (*np.flatnonzero(~known)[:_NEW_TRIALS], *ranked[:_KNOWN_TRIALS]):
            if known[at] and promise[at] < best:
                break
            down, up = node.limits.copy(), node.limits.copy()
            down[1, places[at]], up[0, places[at]] = floors[at], floors[at] + 1
            pair = [solver.node(limits, node.basis, self.cutoff, clock) for limits in (down, up)]
            gains = np.maximum([(child.bound if child else self.cutoff) - node.bound for child in pair], 0)
            trials.append((int(places[at]), gains / moves[:, at]))
            if (score := (gains + small).prod()) > best or len(trials) == 1:
                best, children = score, [child for child in pair if child]
            if not children:
                break
        return children, trials
