"""Settling the followers' ties in the leader's favour, by asking them.

Prices nudged towards the leader's marginal cost bring out, among a follower's best answers, the one that suits the
leader. Any mix of a linear follower's best answers is one too, so the leader picks the mix that earns it most. This is
column generation over the followers' optimal faces.
"""

import numpy as np

from stackgrid.agents.leader import LeaderAgent, Round
from stackgrid.agents.strategies.elastic import Elastic
from stackgrid.arrays import Array
from stackgrid.optim.solver import Solution

NUDGE = 1e-5  # of the highest price
REGRET = 1e-7  # of the money that an answer moves: a tenth of what a follower lets pass as a tie
PENALTY = 100  # times the highest price
MOST_PROBES = 100


def settle(leader: LeaderAgent, posted: Round) -> Round:
    """The round again, with the tied answers requested that earn most. It is never worse than `posted`."""
    if not any(follower.linear for follower in leader.roster):
        return posted
    mixes, program = _Mixes(leader, posted), leader.supply.program
    solver, switches = mixes.elastic.solver, np.flatnonzero(program.integer).astype(np.int32)
    solver.set_integer(switches, False)
    if len(switches):
        mixes.explore()
    solution = mixes.improve()
    while solution.status == "optimal" and len(switches):
        solver.set_bounds(switches, program.lower[switches], program.upper[switches])
        solver.set_integer(switches, True)
        solution, known = solver.solve(), len(mixes.answers)
        if solution.status != "optimal":
            break
        solver.set_integer(switches, False)
        solver.set_bounds(switches, solution.values[switches].round(), solution.values[switches].round())
        solution = mixes.improve()
        if len(mixes.answers) == known:
            break
    if solution.status != "optimal" or not mixes.answers:
        return posted
    settled = leader.post(posted.prices, mixes.request(solution))
    return settled if (settled.merit, settled.servable) > (posted.merit, posted.servable) else posted


class _Mixes:
    """The leader's supply, with a column for each best answer other than the one that was given."""

    def __init__(self, leader: LeaderAgent, posted: Round) -> None:
        self.leader, self.posted, self.products, self.hours = leader, posted, leader.products, leader.horizon.step_hours
        self.prices = posted.prices[leader.tariff.zone_of]
        self.elastic = Elastic(leader.supply, PENALTY * self.hours * leader.tariff.highest)
        link, draw = self.elastic.link, leader.draw(posted).ravel()
        self.elastic.solver.set_row_bounds(link, draw, draw)
        self.links = link.reshape(len(leader.supply.buses), -1)
        self.wholes = self.elastic.solver.add_rows(np.zeros((len(self.prices), 0)), link[:0], 0, 1)
        self.linear = np.array([follower.linear for follower in leader.roster])
        self.answers: list[tuple[int, int, Array]] = []
        """Each column, its follower, and how its quantities differ from the posted answer."""
        self._seen: set[bytes] = set()
        self._last_round = leader.rounds + MOST_PROBES

    def explore(self) -> None:
        """Marginal costs do not show that a unit could be switched off, so ask about each tied step by itself too."""
        steps = self.products.size
        slope = np.linspace(0.1, 1, steps)  # no two steps are nudged alike, so that ties between them show
        more, less = self._nudge(-slope), self._nudge(slope)
        spread = np.abs(more.quantities - less.quantities).max(axis=0)
        for t in np.flatnonzero(spread > 1e-6 * np.abs(more.quantities).max())[: MOST_PROBES // 4]:
            for sign in (1, -1):
                self._nudge(np.where(np.arange(steps) == t, sign, -sign))

    def improve(self) -> Solution:
        """Probe until no follower has a tied answer that the leader has not heard."""
        solver, leader = self.elastic.solver, self.leader
        while (solution := solver.solve()).status == "optimal" and leader.rounds < self._last_round:
            loss = self.products.at_cost(solver.duals()[self.links][leader.bus_of] / self.hours) - self.prices
            size = np.maximum(np.abs(loss).max(axis=1, keepdims=True), 1e-9 * leader.tariff.highest)
            known = len(self.answers)
            self._nudge(loss / size)
            if len(self.answers) == known:
                break
        return solution

    def request(self, solution: Solution) -> Array:
        request = self.posted.quantities.copy()
        for column, j, change in self.answers:
            request[j] += max(solution.values[column], 0) * change
        return request

    def _nudge(self, direction: Array) -> Round:
        """Probe with nudged prices, and keep each new answer that ties at the posted ones."""
        posted, probed = self.posted, self.leader.probe(self.prices + NUDGE * self.leader.tariff.highest * direction)
        changes = probed.quantities - posted.quantities
        bills = self.products.bill(self.prices, changes)
        moved = self.products.turnover(self.prices, probed.quantities) + np.abs(probed.own_cost)
        tied = bills + probed.own_cost - posted.own_cost <= REGRET * moved
        changed = np.abs(changes).max(axis=1) > 1e-8 * np.abs(probed.quantities).max(axis=1)
        for j in np.flatnonzero(self.linear & tied & changed).tolist():
            if (key := (np.r_[j, changes[j]].round(9) + 0.0).tobytes()) not in self._seen:
                self._seen.add(key)
                count, rows = self.leader.counts[j], np.r_[self.links[self.leader.bus_of[j]], self.wholes[j]]
                entries = np.r_[-count * self.products.draw(changes[j]), 1][None]
                (column,) = self.elastic.solver.add_columns(entries, rows, -count * bills[j], 0, np.inf)
                self.answers.append((column, j, changes[j]))
        return probed
