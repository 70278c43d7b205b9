"""Proving the best answer known: by a best-first search, and by tightening the KKT model against that answer.

Prices at which even a relaxation earns less than that answer cannot be the optimum. Without them the multipliers'
bounds are derived again, and come out smaller, and many pairs are decided. The tighter model then rules out more.
"""

from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import sparse

from stackgrid.arrays import Array, Indices
from stackgrid.bilevel.kkt import SingleLevel, single_level
from stackgrid.bilevel.multiplier_bounds import Bounds, derive_bounds
from stackgrid.bilevel.problem import Problem
from stackgrid.bilevel.search import (
    GAP,
    OPEN,
    Descents,
    better,
    branch_and_bound,
    has_bounds,
    is_closed,
    node_program,
    sides_of,
    solve_exactly,
    with_binaries,
)
from stackgrid.bilevel.slack_bounds import Limits, list_limits
from stackgrid.optim.backends import chosen_backend
from stackgrid.optim.branching import RootSolver, Tree
from stackgrid.optim.matrices import (
    Mask,
    Matrix,
    column_counts,
    diagonal,
    entry_rows,
    fingerprints,
    largest,
    members,
    places_within,
    row_counts,
    widened,
)
from stackgrid.optim.program import Program, SolverError
from stackgrid.optim.solver import PRIMAL_SIMPLEX, Clock, Rounding, Solution, Solver, Watch

_MOST_PAIRS, _MOST_PRODUCTS = 2000, 12_000  # with more, the LPs take longer than they save
_NARROWING_GAP = 0.15  # a weaker relaxation rules out hardly any prices
_RESTART_GAP = 0.01  # with a wider gap at the root, narrowing gains less than the tree that it throws away
_RESTART_SHARE = 0.25  # of that gap; a tree that has left less is soon finished
_FIRST_NODES = 200  # in which most small games are proved
_DESCENT_NODES = 20, 200  # between two descents, at first and at most
_MOST_HELD = 20_000_000  # open nodes × pairs, or about 500 MB; HiGHS then goes on depth first
_NO_REGRET = 1e-9
_PROGRESS = 0.85  # a round must leave the prices' ranges at most this wide, for another to follow
_MOST_ROUNDS = 6
_MARGIN = 1e-3  # of a price's first range; it keeps the multipliers' bounds clear of the solvers' tolerances
_BINDING = 1e-6
_ALIKE = 1e-4  # costs that differ by a smaller share give a cut that is mostly round-off


def formulate(problem: Problem, clock: Clock) -> SingleLevel:
    """The single-level model of a scaled `problem`, with its derived bounds and its cuts."""
    limits = list_limits(problem)
    bounds = derive_bounds(problem, limits, clock)
    return with_ordering_cuts(problem, limits, bounds, single_level(problem, limits, bounds))


def tighten_and_search(
    problem: Problem, model: SingleLevel, clock: Clock, best: Solution, floor: float, watch: Watch
) -> Solution:
    """The optimum. `best` is an answer already known, and `floor` a bound. Only the values of `z` are `model`'s."""
    if not _applies(problem, model) or best.objective == np.inf:
        return branch_and_bound(model, clock, best, floor, watch=watch)
    state = Tightening(problem, model, best, floor, watch)
    with suppress(SolverError, TimeoutError):  # every step leaves a valid model and a valid bound
        if searches_best_first(problem, model):
            state.branch_and_cut(clock)
        else:
            state.narrow(clock.share(0.25))
    return branch_and_bound(state.model, clock, state.best, state.floor, watch=watch)


def searches_best_first(problem: Problem, model: SingleLevel) -> bool:
    """Whether the proof is a best-first search, which finds better answers as it goes. Other solvers use their own."""
    return chosen_backend().name == "highs" and _applies(problem, model)


def _prices(problem: Problem) -> Indices:
    return np.flatnonzero(column_counts(problem.followers.prices)).astype(np.int32)


def _applies(problem: Problem, model: SingleLevel) -> bool:
    """Whether the model is linear and not too large, and the leader acts on the followers by bounded prices alone."""
    followers, prices = problem.followers, _prices(problem)
    linear = not (model.products or len(model.squares.roots) or followers.hessian.nnz)
    bounded = np.isfinite((problem.leader.upper - problem.leader.lower)[prices]).all() and has_bounds(model).all()
    priced = len(prices) and not followers.columns[prices].any() and not followers.given.nnz
    return bool(linear and bounded and priced and 0 < len(model.pairs.columns) <= _MOST_PAIRS)


def _violations(model: SingleLevel) -> Callable[[Array], Array]:
    """The rule for what to branch on: the leader's integers that cannot be rounded, then binaries by their regret."""
    pairs, rounding = model.pairs, Rounding(model.program)
    group = np.unique(pairs.groups, return_inverse=True)[1]

    def violations(values: Array) -> Array:
        regrets = np.bincount(group, pairs.stakes * np.multiply(*pairs.measure(values)))
        stuck = np.isin(rounding.columns, rounding.apply(values)[1]) if len(rounding.columns) else np.empty(0)
        return np.append(np.where(stuck, np.inf, 0), np.where(regrets > _NO_REGRET, regrets, 0))

    return violations


@dataclass
class Tightening:
    """`model` holds every answer of the first `problem` that is as good as `best`. None is better than `floor`."""

    problem: Problem
    model: SingleLevel
    best: Solution
    floor: float
    watch: Watch

    def __post_init__(self) -> None:
        self._prices = _prices(self.problem)
        self._margins = _MARGIN * (self.problem.leader.upper - self.problem.leader.lower)

    def narrow(self, clock: Clock) -> bool:
        """Narrow the prices by the LP relaxation, for as long as that gains much. False if it never does."""
        rounds = 0
        while rounds < _MOST_ROUNDS and self._narrow_once(self.model.program, clock):
            rounds += 1
        return rounds > 0

    def branch_and_cut(self, clock: Clock) -> None:
        """Search until the best answer is proved. A search that lasts begins again if the prices can be narrowed."""
        narrowing, nodes = clock.share(0.5), _FIRST_NODES
        while clock.left and (rooted := self._root(clock)):
            (program, tree), descents = rooted, Descents(self.model)
            root, tried = tree.bound, np.inf
            while self._search(tree, descents, nodes, clock):
                gap, nodes = self.best.objective - root, 2 * tree.nodes + _FIRST_NODES
                is_slow = self.best.objective - tree.bound > _RESTART_SHARE * gap
                if narrowing.left and is_slow and gap < min(0.9 * tried, _RESTART_GAP * self._size):
                    tried = gap
                    if self.narrow(narrowing) or self._narrow_once(program, narrowing):
                        nodes = 0
                        break
            else:
                return

    def _root(self, clock: Clock) -> tuple[Program, Tree] | None:
        """The MILP with HiGHS's cuts, and its tree, or None if the root settles the search or the cuts are in doubt.

        They must keep the best answer, and give no better bound than HiGHS had from them.
        """
        model, every = self.model.with_slacks(), np.ones(len(self.model.pairs.columns), dtype=bool)
        slacks = self.model.pairs.measure(self.best.values)[1][row_counts(self.model.pairs.rows) > 1]
        known = with_binaries(model, np.r_[self.best.values, slacks], every)
        plain, margin = node_program(model, np.full(len(every), OPEN, dtype=np.int8), every), 10 * GAP * self._size
        root, program = RootSolver(plain, self.best.objective + margin, GAP / 2).cut(clock, self._tell)
        if root.bound > self._cutoff:
            raise SolverError("the root's bound cuts off the best answer")
        self.floor = max(self.floor, root.bound)
        if len(root.values):
            self._complete(root.values)
        if is_closed(self.floor, self.best):
            return None
        tree = Tree(program, _violations(model), self._to_beat, chosen_backend().threads, clock)
        return None if program.breach(known) or tree.bound > root.bound + margin else (program, tree)

    def _search(self, tree: Tree, descents: Descents, nodes: int, clock: Clock) -> bool:
        """Whether the tree is worth more work, once it has this many `nodes`. Descents from them seek answers."""
        due = tree.nodes
        while not tree.is_finished and clock.left and len(tree.open) * len(self.model.pairs.columns) < _MOST_HELD:
            if tree.is_stalled:
                break  # HiGHS's dives and conflict analysis cross a plateau sooner
            if tree.nodes >= due:
                self.best = descents.improve(self.best, tree.lowest_point(), clock)
                due = tree.nodes + min(_DESCENT_NODES[0] + tree.nodes // 4, _DESCENT_NODES[1])
            elif tree.nodes >= nodes:
                return True
            elif (answer := tree.advance(clock)) is not None:
                self._complete(answer)
            tree.cutoff = self._to_beat
            self.floor = max(self.floor, tree.bound)
            self._tell(np.inf, self.floor)
        self.floor = max(self.floor, tree.bound)
        return False

    def _tell(self, objective: float, bound: float, explored: float = 0.0) -> bool | None:
        """Tell the watch. An `objective` of the MILP is no answer until it is completed."""
        return self.watch(self.best.objective, min(max(self.floor, bound), self.best.objective))

    def _complete(self, values: Array) -> None:
        """Take the exact answer whose pairs and integers fall as at `values`, if it is better."""
        values = Rounding(self.model.program).apply(values)[0]
        self.best = better(self.best, solve_exactly(self.model, sides_of(self.model, values), values))

    @property
    def _size(self) -> float:
        return max(abs(self.best.objective), 1)

    @property
    def _to_beat(self) -> float:
        return self.best.objective - GAP / 2 * self._size

    @property
    def _cutoff(self) -> float:
        return self.best.objective + GAP * self._size

    def _raise_floor(self, relaxed: Solution) -> bool:
        """Take a relaxation's bound. One that cuts off the best answer has failed numerically, and is passed over."""
        if sound := relaxed.status == "optimal" and relaxed.bound <= self._cutoff:
            self.floor = max(self.floor, relaxed.bound)
        return sound

    def _narrow_once(self, program: Program, clock: Clock) -> bool:
        """Whether the relaxation of `program` narrows the prices much. The model is then derived again."""
        before = (self.problem.leader.upper - self.problem.leader.lower)[self._prices].sum()
        problem = self._narrowed(program.relaxed(), clock)
        after = (problem.leader.upper - problem.leader.lower)[self._prices].sum()
        return bool(after < _PROGRESS * before and self._adopt(problem, clock))

    def _narrowed(self, relaxed: Program, clock: Clock) -> Problem:
        """The problem with each price's least and most in a relaxation that must reach the best answer."""
        problem, prices, leader = self.problem, self._prices, self.problem.leader
        program = product_relaxation(problem, self.model, relaxed, _MOST_PRODUCTS)
        if not self._raise_floor(found := (solver := Solver(program)).solve(clock.left)):
            return problem
        if is_closed(self.floor, self.best) or self._cutoff - found.bound > _NARROWING_GAP * self._size:
            return problem
        columns, signs = np.arange(len(program.cost), dtype=np.int32), np.array([1.0, -1.0])
        solver.add_rows(program.cost[None], columns, -np.inf, self._cutoff - program.offset)
        solver.set_options(simplex_strategy=PRIMAL_SIMPLEX)
        ends, reached = np.array([leader.lower, -leader.upper]), np.outer(signs, found.values[prices])
        for side, at in np.ndindex(reached.shape):
            if reached[side, at] > ends[side, price := prices[at]] + self._margins[price]:  # else an LP got there
                solver.set_objective(signs[side] * (columns == price))
                if (found := solver.solve(clock.left)).status != "optimal":
                    break
                ends[side, price] = max(ends[side, price], found.objective - self._margins[price])
                reached = np.minimum(reached, np.outer(signs, found.values[prices]))
        return replace(problem, leader=replace(leader, lower=ends[0], upper=-ends[1]))

    def _adopt(self, problem: Problem, clock: Clock) -> bool:
        """Take the model of a narrowed `problem`, unless the best answer is not found in it again."""
        model, size = formulate(problem, clock), len(problem.leader.cost)
        ratio, program = model.unit / self.model.unit, model.program
        program = program.with_objective(ratio * program.cost, offset=ratio * program.offset)
        pairs = replace(model.pairs, stakes=ratio * model.pairs.stakes)
        model = replace(model, program=program, pairs=pairs, unit=self.model.unit)
        if not _applies(problem, model):
            return False
        values = np.r_[self.best.values[:size], np.zeros(len(program.cost) - size)]
        found = solve_exactly(model, (pairs.measure(values)[1] < _BINDING).astype(np.int8), values)
        if kept := found.objective <= self._cutoff:
            self.problem, self.model, self.best = problem, model, found
        return kept


# Cuts: inequalities that every answer obeys, and that the LP relaxation of the KKT model does not.
#
# That relaxation lets each block answer a mix of prices, and each block another mix. Both kinds of inequality here
# multiply a limit on prices or multipliers by a limit on schedules, which ties the mixes together.


def with_ordering_cuts(problem: Problem, limits: Limits, bounds: Bounds, model: SingleLevel) -> SingleLevel:
    """`model` with cuts between blocks that have one matrix and the same prices, whatever their costs and limits.

    The multipliers of such a block A are feasible in the dual of another, B, if B had A's costs. So by weak duality
    `levels_B·λ_A ≤ bill_B + cost_A·y_B`, which is linear. It makes a cheap generator run before a dear one does.
    Blocks are sorted by cost, and neighbours get a cut each way.
    """
    followers, blocks = problem.followers, problem.followers.blocks[1]
    size, count = len(blocks), len(limits.lower)
    # Undo the scaling, which differs from block to block.
    sizes = problem.origin[problem.column_sources].diagonal()
    own = (limits.own @ diagonal(1 / sizes)).sorted_indices()
    leading, prices = own.data[own.indptr[:-1]], diagonal(1 / sizes) @ followers.prices
    units = largest(blocks[entry_rows(prices)], prices.data, model.bills.shape[0])
    costs, prices = followers.cost / sizes / units[blocks], diagonal(1 / units[blocks]) @ prices

    columns_of, limits_of = members(blocks), members(limits.block)
    sides_of, ends = members(limits.block[model.sides % count]), np.r_[bounds.lowest, -bounds.highest]
    paired = np.unique(limits.block[model.sides[model.pairs.columns - size] % count])
    paired = np.setdiff1d(paired, np.r_[limits.block[~limits.steady], blocks[followers.quadratic]])
    own.data /= leading[entry_rows(own)]
    own.indices = places_within(blocks)[own.indices]
    row_keys, price_keys = fingerprints(own), fingerprints(prices.sorted_indices())
    kinds, families = np.c_[limits.lower == limits.upper, leading > 0], defaultdict(list)
    for block in paired.tolist():
        rows, columns = limits_of[block], columns_of[block]
        key = *(row_keys[at] for at in rows), *(price_keys[at] for at in columns), kinds[rows].tobytes()
        families[key].append(block)

    def cut(a: int, b: int) -> tuple[Indices, Array]:
        """The columns and entries of `cost_A·y_B − levels_B·λ_A`, in the units of B's bill."""
        upper, mine = np.divmod(model.sides[sides_of[a]], count)
        theirs = limits_of[b][np.searchsorted(limits_of[a], mine)]
        levels = ends[upper * count + theirs] * leading[mine] / leading[theirs] / units[a]
        entries = np.r_[costs[columns_of[a]] * sizes[columns_of[b]], -levels]
        return np.r_[columns_of[b], size + sides_of[a]], units[b] * entries

    cuts = []
    for family in families.values():
        for a, b in pairwise(sorted(family, key=lambda block: costs[columns_of[block]].sum())):
            if not np.allclose(costs[columns_of[a]], costs[columns_of[b]], rtol=_ALIKE, atol=0):
                cuts += [(b, *cut(a, b)), (a, *cut(b, a))]
    if not (cuts := [each for each in cuts if np.isfinite(each[2]).all()]):
        return model
    billed, places, entries = zip(*cuts, strict=True)
    starts, shape = np.cumsum([0, *map(len, places)]), (len(cuts), model.bills.shape[1])
    matrix = model.bills[list(billed)] + sparse.csr_array((np.hstack(entries), np.hstack(places), starts), shape)
    return replace(model, program=model.program.with_rows(matrix, 0, np.inf))


# The reformulation-linearisation technique (Sherali and Adams).
#
# The product of two limits is again a limit. Each product of a price with a quantity gets a column of its own, in
# which the bills are linear. Only products within one step are taken.


@dataclass(frozen=True)
class Factors:
    """`rows·z − levels` is zero where `equal`, and else no less."""

    rows: Matrix
    levels: Array
    equal: Mask

    @classmethod
    def within(cls, program: Program, columns: Mask) -> "Factors":
        """The rows and bounds of `program` that use only these columns."""
        rows = sparse.vstack([program.matrix, sparse.eye_array(len(columns))], format="csr")
        rows.eliminate_zeros()
        lower, upper = np.r_[program.row_lower, program.lower], np.r_[program.row_upper, program.upper]
        inside, equal = (abs(rows) @ ~columns == 0) & (row_counts(rows) > 0), lower == upper
        low, high = inside & np.isfinite(lower), inside & np.isfinite(upper) & ~equal
        rows = sparse.vstack([rows[low], -rows[high]], format="csr")
        return cls(rows, np.r_[lower[low], -upper[high]], np.r_[equal[low], equal[high]])

    def __getitem__(self, chosen: Indices) -> "Factors":
        return Factors(self.rows[chosen], self.levels[chosen], self.equal[chosen])

    @property
    def basic(self) -> Mask:
        """One bound of each column. An equation's products with these imply its products with all other limits."""
        single = np.flatnonzero(row_counts(self.rows) == 1)
        return np.isin(np.arange(len(self.levels)), single[np.unique(self.rows[single].indices, return_index=True)[1]])


def product_relaxation(problem: Problem, model: SingleLevel, relaxed: Program, most: int) -> Program:
    """The LP `relaxed`, whose first columns are the model's, with the prices' products unless there are over `most`.

    The model must be linear, its blocks steady, and its prices the leader's.
    """
    program, followers = model.program, problem.followers
    width, size = len(program.cost), len(followers.columns)
    prices = widened(followers.prices, width).T.tocsr()
    dual = (row_counts(prices) > 0) | (np.arange(width) >= size)
    priced = widened(_pattern(prices), width)
    products = _with_nearest(priced, program.matrix[: len(problem.leader.row_lower)], dual, followers.columns)
    if products.nnz > most:
        return relaxed

    duals, primals = Factors.within(program, dual), Factors.within(program, ~dual)
    covered = (_pattern(duals.rows) @ products @ _pattern(primals.rows).T).tocoo()
    left, right = covered.row, covered.col
    whole = covered.data == row_counts(duals.rows)[left] * row_counts(primals.rows)[right]
    needed = whole & (~duals.equal[left] | primals.basic[right]) & (~primals.equal[right] | duals.basic[left])
    program = _with_products(relaxed, products, duals[left[needed]], primals[right[needed]])
    terms = followers.prices.tocoo()
    places = followers.blocks[1][terms.row], _find(products, terms.col, terms.row)
    bills = sparse.csr_array((terms.data, places), shape=(model.bills.shape[0], products.nnz))
    rows = sparse.hstack([widened(model.bills, len(relaxed.cost)), -bills], format="csr")
    return program.with_rows(rows[row_counts(bills) > 0], 0, 0)


def _with_nearest(priced: Matrix, rows: Matrix, dual: Mask, followers: Mask) -> Matrix:
    """For each price, the columns that it prices, and the leader's columns that its `rows` join soonest to those."""
    rows, front = _pattern(rows[abs(rows) @ dual == 0]), priced
    free = ~dual
    free[: len(followers)] &= ~followers
    while (front := _pattern(front @ rows.T @ rows @ diagonal(free))).nnz:
        priced, free = priced + front, free & (column_counts(front) == 0)
    return _pattern(priced)


def _with_products(program: Program, products: Matrix, left: Factors, right: Factors) -> Program:
    """`program` with the columns of `products`, and a row for each factor on the `left` times that on the `right`."""
    lengths, across = row_counts(left.rows) * row_counts(right.rows), row_counts(right.rows)
    row = np.repeat(np.arange(len(lengths)), lengths)
    one, other = np.divmod(np.arange(len(row)) - (np.cumsum(lengths) - lengths)[row], across[row])
    one, other = left.rows.indptr[row] + one, right.rows.indptr[row] + other
    places = row, _find(products, left.rows.indices[one], right.rows.indices[other])
    lifted = sparse.csr_array((left.rows.data[one] * right.rows.data[other], places), (len(lengths), products.nnz))
    linear = widened(-diagonal(right.levels) @ left.rows - diagonal(left.levels) @ right.rows, len(program.cost))
    program = program.with_columns(np.zeros(products.nnz), -np.inf, np.inf)
    levels = -left.levels * right.levels
    upper = np.where(left.equal | right.equal, levels, np.inf)
    return program.with_rows(sparse.hstack([linear, lifted], format="csr"), levels, upper)


def _find(pattern: Matrix, rows: Indices, columns: Indices) -> Indices:
    """The places of some of a pattern's entries."""
    keys = np.ravel_multi_index((entry_rows(pattern), pattern.indices), pattern.shape)
    return np.searchsorted(keys, np.ravel_multi_index((rows, columns), pattern.shape)).astype(np.int32)


def _pattern(matrix: Matrix) -> Matrix:
    return sparse.csr_array(matrix != 0, dtype=float).sorted_indices()
