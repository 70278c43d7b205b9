"""The root's cuts and the best-first tree, against HiGHS's own search on small MILPs."""

import numpy as np
import pytest
from scipy import sparse

from stackgrid.optim.branching import RootSolver, Tree
from stackgrid.optim.program import Program
from stackgrid.optim.solver import Clock, Solver


def milp(seed, integers=20):
    """General integers, and continuous columns of very different sizes, which HiGHS would rescale."""
    rng, integer = np.random.default_rng(seed), np.arange(30) < integers
    sizes = np.where(integer, 1, 10 ** rng.uniform(-2, 2, 30))
    matrix = rng.uniform(1, 9, (12, 30)) * (rng.random((12, 30)) < 0.4)
    cost, rows = -matrix.sum(axis=0) - rng.random(30), (np.full(12, -np.inf), matrix.sum(axis=1))
    return Program(cost / sizes, sparse.csr_array(matrix / sizes), *rows, -sizes, 3 * sizes, integer)


def tree_of(program, threads):
    def violations(values):
        off = abs(values - values.round())[program.integer]
        return np.where(off > 1e-9, off, 0)

    return Tree(program, violations, 0.0, threads, Clock(None))


@pytest.mark.parametrize("seed", range(4))
def test_the_cuts_come_in_the_programs_own_columns(seed):
    optimum = Solver(program := milp(seed)).solve()
    root, cut = RootSolver(program, optimum.objective + 1e-3, 1e-7).cut(Clock(None), lambda *_: False)
    assert cut.breach(optimum.values) is None
    assert Solver(program.relaxed()).solve().bound < Solver(cut.relaxed()).solve().bound <= root.bound + 1e-6


@pytest.mark.parametrize(("seed", "threads"), [(0, 1), (1, 1), (2, 2), (3, 3)])
def test_the_tree_ends_at_the_optimum_and_its_bound_never_passes_it(seed, threads):
    optimum, tree = Solver(program := milp(seed, integers=14)).solve().objective, tree_of(program, threads)
    while not tree.is_finished:
        assert tree.bound <= optimum + 1e-6
        if (answer := tree.advance(Clock(None))) is not None:
            assert program.breach(answer) is None
            tree.cutoff = program.objective(answer)
    assert tree.nodes > 50
    assert (tree.cutoff, tree.bound) == pytest.approx((optimum, optimum))


def test_a_node_whose_time_runs_out_stays_open():
    tree = tree_of(milp(0), 1)
    bound = tree.bound
    with pytest.raises(TimeoutError):
        tree.advance(Clock(0))
    assert (tree.bound, len(tree.open)) == (bound, 1)


def test_a_tree_whose_branchings_all_tie_is_stalled():
    """Twice a sum of binaries is never odd, but no relaxation sees that until nearly all are fixed."""
    row, side = sparse.csr_array(np.full((1, 30), 2.0)), np.array([31.0])
    flat = Program(np.zeros(30), row, side, side, np.zeros(30), np.ones(30), np.ones(30, dtype=bool), -1.0)
    for program, stalls in ((flat, True), (milp(0), False)):
        tree = tree_of(program, 1)
        while tree.nodes < 150:
            tree.advance(Clock(None))
        assert tree.is_stalled == stalls
