"""A penalty alternating direction method over the followers' answers."""

import numpy as np
from scipy import sparse

from stackgrid.agents.pinning import PRECISE
from stackgrid.agents.strategies.base import LeaderStrategy
from stackgrid.agents.strategies.market import Market
from stackgrid.agents.strategies.negotiate.ledger import Ledger
from stackgrid.program import Program
from stackgrid.solver import Solver


class Negotiate(LeaderStrategy):
    """Learns the followers from their answers, and raises the weight on their regret until there is none."""

    def play(self, market: Market) -> None:
        ledger, tariff, supply = Ledger(market), market.tariff, market.leader.supply
        h, (Z, T), G = ledger.hours, tariff.shape, ledger.groups
        p = tariff.nearest(tariff.wholesale)
        ledger.ask(p[ledger.zone])
        money = h * tariff.highest * max(np.abs(ledger.exchange).sum(), 1e-6)
        tol = 1e-9 * money
        S = Solver(supply.program, **PRECISE)
        ints = np.flatnonzero(supply.program.integer).astype(np.int32)
        S.set_integer(ints, False)
        n = len(supply.draw_columns)
        link = S.add_rows(-np.eye(n), supply.draw_columns, 0, 0)
        convex = S.add_rows(np.zeros((G, 0)), link[:0], 1, 1)
        slack = S.add_columns(np.r_[np.eye(n), -np.eye(n)], link, 0, 0, np.inf)
        rows, cols = np.r_[link, convex], link[:0]
        A = sparse.csr_array(np.c_[np.kron(np.eye(Z), np.ones(T)), np.zeros((Z, G))])
        m = np.full(Z, T * (tariff.mean or 0.0))
        free = 0 if tariff.mean is not None else np.inf
        lo, hi = tariff.spread(tariff.min).ravel(), tariff.spread(tariff.max).ravel()
        P = Solver(
            Program(
                np.zeros(Z * T + G),
                A,
                m - free,
                m + free,
                np.r_[lo, np.full(G, -np.inf)],
                np.r_[hi, np.full(G, np.inf)],
                np.zeros(Z * T + G, bool),
            ),
            **PRECISE,
        )
        pc, cuts = np.arange(Z * T + G, dtype=np.int32), 0

        def sync():
            nonlocal cols, cuts
            k = np.arange(len(cols), len(ledger.group))
            if len(k):
                e = np.zeros((len(k), n + G))
                f = np.zeros((len(k), Z * T + G))
                for i, j in enumerate(k):
                    g = ledger.group[j]
                    e[i, ledger.bus[g] * T : ledger.bus[g] * T + T] = ledger.exchange[j]
                    e[i, n + g] = f[i, Z * T + g] = 1
                    f[i, ledger.zone[g] * T : ledger.zone[g] * T + T] = -h * ledger.exchange[j]
                cols = np.r_[cols, S.add_columns(e, rows, 0, 0, np.inf)]
                P.add_rows(f, pc, -np.inf, ledger.own_cost[k])

        def schedule(p, s, milp):
            S.set_costs(slack, np.full(2 * n, 100 * h * tariff.highest * (1 + s)))
            while True:
                sync()
                c = ledger.costs(p[ledger.zone])
                r = c - ledger.least(c)[ledger.group]
                S.set_costs(cols, ledger.own_cost + s * r)
                if milp and len(ints):
                    S.set_bounds(ints, supply.program.lower[ints], supply.program.upper[ints])
                    S.set_integer(ints, True)
                    v = S.solve().values[ints].round()
                    S.set_integer(ints, False)
                    S.set_bounds(ints, v, v)
                    milp = False
                sol = S.solve()
                q = (s * p[ledger.zone] - S.duals()[link].reshape(-1, T)[ledger.bus] / h) / (1 + s)
                known = ledger.least(ledger.costs(q))
                if (1 + s) * (known - ledger.ask(q)).sum() <= tol:
                    return sol.values[cols], sol.objective - s * sol.values[cols] @ r

        def price(w, s):
            x = np.zeros((Z, T))
            np.add.at(x, ledger.zone[ledger.group[: len(w)]], w[:, None] * ledger.exchange[: len(w)])
            P.set_costs(pc, np.r_[s / (1 + s) * h * x.ravel(), -np.ones(G)])
            while True:
                sync()
                sol = P.solve()
                p = sol.values[: Z * T].reshape(Z, T)
                V = ledger.ask(p[ledger.zone]).sum()
                if (1 + s) * (sol.values[Z * T :].sum() - V) <= tol:
                    return p, V, h * (p * x).sum() + w @ ledger.own_cost[: len(w)] - V

        s, level = 0.02, 0
        while s < 1e5:
            last = -np.inf
            while True:
                w, cost = schedule(p, s, last == -np.inf and s > 0.3)
                p, V, regret = price(w, s)
                market.estimate = value = V - cost - s * regret
                if value <= last + 10 * tol * (1 + s):
                    break
                last = value
            if regret <= 10 * tol and (s > 0.3 or not len(ints)):
                break
            s *= 1.5
        market.post(tariff.nearest(p), ledger.request(np.maximum(w, 0)))
