"""A run of days: the Mesa model `Simulation`, which plays a game each day and steps through it, and `simulate`."""

import hashlib
import json
import weakref
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import replace
from functools import cache
from numbers import Integral
from pathlib import Path
from typing import Any

import mesa
import numpy as np

from stackgrid.agents.products import Products
from stackgrid.errors import InfeasibleError, InputError, StackgridError, listing, warn
from stackgrid.market.outcome import Outcome
from stackgrid.market.transports import in_session
from stackgrid.market.transports.mqtt import BrokerTransport
from stackgrid.network.flow import check_solvable
from stackgrid.parallel import Pool
from stackgrid.runs.checks import refuse_unsolvable
from stackgrid.runs.day_ahead import DayPlan, DayResult, load_quietly, plan_day, with_first_day
from stackgrid.runs.days_folder import DaysFolder
from stackgrid.runs.folder import read_record
from stackgrid.runs.loading import CaseLike, load_day, origin_of, with_strategy
from stackgrid.runs.rolling_horizon import States, with_state
from stackgrid.runs.settings import Observer, Settings
from stackgrid.runs.stored import RunOfDays
from stackgrid.runs.sweep import identify
from stackgrid.runs.tables import outcome_of
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.days import Calendar, DateLike, Day, parse_outages
from stackgrid.scenarios.device import ELECTRICITY
from stackgrid.scenarios.uncertainty.schema import MANY_PLANS
from stackgrid.scenarios.validation import horizon_of
from stackgrid.simulation.settlement import other_carriers
from stackgrid.simulation.stepping import State, SteppingModel

_FOR_EVER = 1e9  # hours: JSON has no infinity


class Simulation(SteppingModel):
    """A Mesa model of a run of days. `step()` takes one step, and at the start of a day first plays its game.

    `agents` are the leader and the followers, each with its `name`, and a follower with the last step's `price` and
    `exchange`. `datacollector` has a row for each step, from 0. Between steps, `observe` and `island` change the next.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        days: Number of days, in place of `end`.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        rng: Mesa's name for `seed`.
        start: The first local day, as in `"2026-06-01"`. The default is the case's `horizon.start`.
        end: The last local day, which is included.
        look_ahead: Hours past midnight that each day's plan covers.
        outages: Losses of the grid, each as `"2026-06-01T17:00/30"` (a start, and a length in hours) or as that pair.
        method: `iterative` (the agents' loop), `exact` (the MILP), `fixed` (given prices), `direct` (the leader
            schedules its followers) or `central` (least total cost).
        leader_strategy: How the leader looks for prices: a name, `FILE.py[:CLASS]`, a table, or a `LeaderStrategy`. The
            default is the case's own.
        verify: Whether the exact solver checks each day's outcome.
        time_limit: Seconds for each exact solve. By default at most 30 when it verifies, 60 for `direct`, and otherwise
            no limit.
        solver: The exact solver's MILP solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads for the exact solver. The default is one a core.
        polish: Whether to commit the better prices, if verification finds any.
        seed: Seed of everything random. The default is 0.
        workers: Number of local processes to work in.
        scheduler: Address of a Dask scheduler whose cluster does the work.
        broker: Address of an MQTT broker at which the followers wait.
        out: A run folder in which each day is kept as it finishes. The same call resumes from there.
        overwrite: Whether to replace an earlier run folder there, instead of resuming.
        collect: False leaves `datacollector` empty, so that memory does not grow.

    Examples:
        >>> model = stackgrid.Simulation("time-of-use", days=1, method="fixed")
        >>> while model.running:
        ...     model.step()
        >>> model.day
        1
    """

    def __init__(
        self,
        case: CaseLike,
        days: int | None = 1,
        set: Mapping[str, Any] | None = None,
        rng: Any = None,
        *,
        start: DateLike | None = None,
        end: DateLike | None = None,
        look_ahead: float = 0.0,
        outages: Any = (),
        method: str = "iterative",
        leader_strategy: Any = None,
        verify: bool = False,
        time_limit: float | None = None,
        solver: str = "highs",
        threads: int | None = None,
        polish: bool = False,
        seed: int | None = None,
        workers: int = 1,
        scheduler: str | None = None,
        broker: str | None = None,
        out: str | Path | None = None,
        overwrite: bool = False,
        collect: bool = True,
    ) -> None:
        seed = _seed(rng if seed is None else seed)
        self.settings = Settings(
            method, verify or polish, time_limit, seed, workers, scheduler, broker, solver, threads, polish
        ).checked()
        self._origin = with_first_day(origin_of(case, with_strategy(set, leader_strategy)), start)
        days = None if end is not None and days == 1 else days
        self.calendar = Calendar(horizon_of(self._origin), start, end, days, look_ahead or 0.0)
        self._outages = parse_outages(outages, self.calendar)
        first = load_day(self._origin, self.calendar.day(0, look_ahead=False))
        super().__init__(first, rng=seed)
        self._states, self._expects = States(first), first.plan if first.plan in MANY_PLANS else None
        self._check(first)

        self.day = 0
        """The number of days that are finished."""
        self.observer = Observer()
        self.datacollector: Any = mesa.DataCollector(  # type: ignore[no-untyped-call]
            {"leader_profit": "leader_profit", "unserved_energy": "unserved_energy"},
            {"name": "name", "price": "price", "exchange": "exchange"},
        )
        self._collects = collect
        self._today: DayPlan | None = None
        self._is_expected = False  # whether today's schedule is still the mean of several scenarios
        self._carried: State = {}
        self._yesterday: Outcome | None = None
        self._profit: float | None = None
        self._unserved = Counter[str]()
        self._pool: Pool | None = None
        self._session: BrokerTransport | None = None
        self._hang_up = ExitStack()
        weakref.finalize(self, self._hang_up.close)
        self._result: RunOfDays | None = None
        key = _hashed([self._key(0, self._load(self.calendar.day(0))), sorted(self._outages.items())])
        first_day = self.calendar.first and str(self.calendar.first)
        ahead = self.calendar.ahead * first.horizon.step_hours
        self._run = {"key": key, "first": first_day, "days": self.calendar.days, "look_ahead": ahead}
        self._folder = DaysFolder(self._run, keep=False)
        if out is not None:
            self.keep_in(out, overwrite)

    def _check(self, first: Case) -> None:
        calendar = self.calendar
        refuse_unsolvable(first, self.settings, look_ahead=bool(calendar.ahead))
        if calendar.known < calendar.edges[-1] + calendar.ahead:
            left = (calendar.known - calendar.edges[-1]) * first.horizon.step_hours
            warn(f"A series ends too soon, so no plan looks further than {left:g} h past the end of the last day.")
        if self._outages:
            self._needs_one_tariff("An outage")
            check_solvable(first.network)
        if self._expects and self._states and calendar.days > 1:
            warn(f'Under uncertainty.plan = "{self._expects}", each day starts from the expected state of the last.')

    def _needs_one_tariff(self, what: str) -> None:
        if self._expects == "scenarios":
            raise InputError(
                f'{what} is met under one plan for the day, but uncertainty.plan = "scenarios" has a separate one for '
                "each scenario. Set it to stochastic, mean or forecast."
            )

    def keep_in(self, folder: str | Path | None, overwrite: bool = False) -> None:
        """Keep each day in a run folder. Call it before the first step.

        Where the folder holds earlier days of this same run, the model goes on after them.

        Args:
            folder: The run folder, or None for a new one under `results/`.
            overwrite: Whether to replace an earlier run folder there, instead of resuming.
        """
        if self.day or self._today:
            raise InputError("A run folder must be named before the first step. Use result().save() instead.")
        self._folder = DaysFolder(self._run, True, folder, overwrite)
        earlier = self._folder.earlier
        if difference := self._difference(earlier):
            if not self._folder.is_named:
                self._folder = DaysFolder(self._run, True, None, overwrite=True)
                return
            raise InputError(
                f"{folder} holds another run: {difference}. Name another folder, or replace it with --overwrite."
            )
        for path in earlier:
            record = read_record(path, only=None if path is earlier[-1] else ())
            self._count(record.summary)
        if earlier:
            after = record.about["after"]
            self._carried, self._yesterday = after["state"], outcome_of(record)
            if after["outage_left"]:
                super().island(after["outage_left"], after["outage_elapsed"])

    def _difference(self, earlier: list[Path]) -> str | None:
        """Why the stored days are not the first of this run, if they are not."""
        if len(earlier) > self.calendar.days:
            return f"it has {len(earlier):,} days, and this one {self.calendar.days:,}"
        for day, path in enumerate(earlier):
            about = read_record(path, only=()).about
            if about["fileless"]:
                return f"{about['fileless'][0]} was a class with no file of its own, which cannot be compared"
            if about["key"] != self._key(day, self._load(self.calendar.day(day))):
                return f"its case, series, flags or version of Stackgrid differ on {self.calendar.label(day)}"
        return None

    def _load(self, day: Day) -> Case:
        return load_quietly(self._origin, day)

    def _key(self, day: int, case: Case) -> str:
        """A hash of all that a day depends on, besides the days before it."""
        first, end = self.calendar.edges[day : day + 2]
        outages = sorted((step, hours) for step, hours in self._outages.items() if first <= step < end)
        return _hashed([identify(case, self.settings), outages])

    @property
    def leader_profit(self) -> float | None:
        """The leader's profit so far. It leaves out days with no feasible answer, and is None if nobody is billed."""
        today = self.profit_today if self._today and not self._today.fallback else None
        return self._profit if today is None else (self._profit or 0.0) + today

    @property
    def unserved_energy(self) -> float:
        """The electricity that has gone unserved so far."""
        return self._unserved_of(ELECTRICITY)

    @property
    def unserved_carriers(self) -> dict[str, float]:
        """The energy of each other carrier, such as heat, that has gone unserved so far."""
        return {carrier: self._unserved_of(carrier) for carrier in other_carriers(self.case)}

    def _unserved_of(self, carrier: str) -> float:
        today = self.settlement.unserved_by_carrier[carrier][: self.position].sum() if self._today else 0.0
        return float(self._unserved[carrier] + today)

    def step(self) -> None:
        """Take one step. After the last, `running` is false, and it does nothing."""
        if not self.running:
            return
        today = self._planned()
        with self._on_this_day():
            if hours := self._outages.get(self.calendar.edges[self.day] + self.position):
                super().island(hours)
            if self.outage_left and self._is_expected:
                self.reveal(self.case)
            self._outage_hours[self.position] = self.islanded * min(self.outage_left, self.case.horizon.step_hours)
            super().step()
            if self.position == len(self._outage_hours):
                self._finish_day(today)
        if self._collects:
            self.steps -= 1  # Mesa has counted this step already, and `batch_run` looks for it by its number from 0
            self.datacollector.collect(self)
            self.steps += 1

    def observe(self, key: str, value: float) -> None:
        """Put a measured value in place of the next step's forecast.

        Args:
            key: A device's profile, as in `"followers.MG1.devices.demand.power"`.
            value: Its value, in the case's units.
        """
        self._needs_one_tariff("A measured value")
        self._planned()
        super().observe(key, value)

    def island(self, hours: float, elapsed: float = 0.0) -> None:
        """Lose the grid from the next step on. The outage runs on into the following days.

        Args:
            hours: Its length, in hours. It may be `math.inf`, until `reconnect()`.
            elapsed: To resume an outage, the hours that it has lasted.
        """
        self._needs_one_tariff("An outage")
        super().island(hours, elapsed)

    def reveal(self, day: Case, steady: Collection[str] | None = None) -> None:
        """Take other profiles as true for the rest of today, which is then re-dispatched.

        Args:
            day: Today's case with the true profiles.
            steady: Names of the followers that keep their commitments. By default, those that choose and whose day is
                as forecast.
        """
        if not (idle := self._planned().idle):
            self._needs_one_tariff("A true day")
        anew = idle or self._expects  # nobody can keep to an idle schedule, or to a mean of several
        super().reveal(day, () if anew else steady)
        self._is_expected = False

    def _planned(self) -> DayPlan:
        """Today's plan. If there is none yet, the day's game is played."""
        if self._today:
            return self._today
        if not self.running:
            raise InputError(f"The run ended with {self.calendar.label(self.day - 1)}, so there is no next step.")
        if self._pool is None and (self.settings.workers > 1 or self.settings.scheduler):
            self._pool = Pool(self.settings.workers, self.settings.scheduler)
            weakref.finalize(self, self._pool.close)
        with self._on_this_day(), self._pool.shared() if self._pool else nullcontext():
            self.observer.day(self.calendar.label(self.day), self.day, self.calendar.days)
            case = alone = self._load(self.calendar.day(self.day))
            self._today_key = self._key(self.day, case)
            if len(case.horizon.billing_periods) > 1:
                alone = self._load(self.calendar.day(self.day, look_ahead=False))
            hours_after = cache(lambda: self._load(self.calendar.look_ahead(self.day)))
            games = self._entered(case), self._entered(alone), hours_after
            with in_session(self._invite(alone)):
                today = plan_day(*games, self._states, self.settings, self.observer)
            if today.fallback and self._session and (unseen := self._session.unseen):
                names = listing(dict.fromkeys(name.rpartition("@")[0] or name for name in unseen), most=4)
                raise InfeasibleError(
                    f"{today.result.outcome.reason} The day's fallback needs a true copy of the model of {names}."
                )
            self._today = today
            self.begin(today.case, today.schedule, self._carried, today.followers_choose)
            self._is_expected = bool(self._expects and not today.fallback)
            if today.idle:
                self.reveal(today.case)
        self._outage_hours = np.zeros(alone.horizon.steps)
        return today

    def _invite(self, case: Case) -> BrokerTransport | None:
        """The session with the agents at a broker, if there is one, which now plays today's games."""
        if self.settings.broker is None:
            return None
        if self._session is None:
            self._session = self._hang_up.enter_context(BrokerTransport(case, self.settings.broker))
            self.observer.stage(f"Playing the game {self._session.address.game!r} at {self._session.address}")
        self._session.day = {key: self._run[key] for key in ("first", "days", "look_ahead")} | {"number": self.day + 1}
        return self._session

    def _release(self) -> None:
        """Let the workers and the agents go."""
        self._dismiss_workers()
        self._hang_up.close()
        self._session = None

    def _entered(self, case: Case) -> Case:
        """The case in the state that yesterday left, with yesterday's prices for the loop to start from."""
        case = with_state(case, self._carried)
        if self._yesterday and self._yesterday.leader_profit is not None:
            before = self.calendar.day(self.day - 1, look_ahead=False).horizon
            steps = np.searchsorted(np.maximum.accumulate(before.clock()), case.horizon.clock(), "right") - 1
            products, periods = Products.of(case), np.zeros(len(case.horizon.billing_periods), dtype=int)
            case._start_prices = {
                name: products.join(
                    each.prices[steps],
                    {key: p[steps if len(p) == before.steps else periods] for key, p in each.other_prices.items()},
                )
                for name, each in self._yesterday.followers.items()
                if each.prices is not None
            }
        return case

    def _finish_day(self, today: DayPlan) -> None:
        settled, steps = self.settlement, self.position
        result = DayResult.of(today, settled, self.case, self._states, self._outage_hours)
        record, state = result._record(), self._states.at(steps, self.case, settled.outcome)
        left = min(self.outage_left, _FOR_EVER)
        after = {"state": state, "outage_left": left, "outage_elapsed": self.outage_elapsed * bool(left)}
        about = record.about | {"key": self._today_key, "after": after}
        self._folder.add(self.day, replace(record, summary={"day": self.day + 1} | record.summary, about=about))
        self._today, self._carried, self._yesterday = None, state, result.outcome
        self._count(record.summary)
        if not self.running:
            self._release()
            self.result()

    def _count(self, summary: Mapping[str, Any]) -> None:
        if summary["leader_profit"] is not None:
            self._profit = (self._profit or 0.0) + summary["leader_profit"]
        self._unserved.update({ELECTRICITY: summary["unserved_energy"], **summary.get("unserved_carriers", {})})
        self.day, self._result = self.day + 1, None
        self.running = self.day < self.calendar.days

    @contextmanager
    def _on_this_day(self) -> Iterator[None]:
        """Name the day in any error."""
        label = self.calendar.label(self.day)
        try:
            yield
        except StackgridError as error:
            self._dismiss_workers() if self._today else self._release()
            error.args, error.partial = (f"On {label}: {error}",), None
            raise

    def _dismiss_workers(self) -> None:
        if self._pool:
            self._pool.close()
        self._pool = None

    def result(self) -> RunOfDays:
        """The finished days, as `simulate` returns them. A run folder gets its summary, tables and report."""
        if not self.day:
            raise InputError(f"No day is finished yet. The first has {self.calendar.edges[1]} steps.")
        self._dismiss_workers()
        self._result = self._result or RunOfDays(self._folder.close(), self._folder)
        return self._result


def _seed(rng: Any) -> int:
    return (
        int(rng or 0) if rng is None or isinstance(rng, Integral) else int(np.random.default_rng(rng).integers(2**31))
    )


def _hashed(value: Any) -> str:
    return hashlib.sha256(json.dumps(value).encode()).hexdigest()[:32]


def run_days(simulation: Simulation) -> RunOfDays:
    """Step to the end. The finished days are returned after Ctrl-C, and are the `partial` of an error."""
    try:
        while simulation.running:
            simulation.step()
    except KeyboardInterrupt:
        if not simulation.day:
            raise
    except StackgridError as error:
        error.partial = simulation.result() if simulation.day else None
        raise
    finally:
        simulation._release()
    result = simulation.result()
    for warning in result._stored.summary.get("warnings", ()):
        if warning not in simulation.case._warnings:
            warn(warning)
    return result


def simulate(
    case: CaseLike,
    *,
    start: DateLike | None = None,
    end: DateLike | None = None,
    days: int | None = None,
    look_ahead: float = 0.0,
    outages: Any = (),
    method: str = "iterative",
    leader_strategy: Any = None,
    set: Mapping[str, Any] | None = None,
    verify: bool = False,
    time_limit: float | None = None,
    solver: str = "highs",
    threads: int | None = None,
    polish: bool = False,
    seed: int = 0,
    workers: int = 1,
    scheduler: str | None = None,
    broker: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
) -> RunOfDays:
    """Return a run of days: a game on each local day, from the state that the day before left.

    Args:
        case: A `Case`, a bundled case's name, the path of a case file, or its tables as a dict.
        start: The first local day, as in `"2026-06-01"`. The default is the case's `horizon.start`.
        end: The last local day, which is included.
        days: Number of days, in place of `end`.
        look_ahead: Hours past midnight that each day's plan covers.
        outages: Losses of the grid, each as `"2026-06-01T17:00/30"` (a start, and a length in hours) or as that pair.
        method: `iterative` (the agents' loop), `exact` (the MILP), `fixed` (given prices), `direct` (the leader
            schedules its followers) or `central` (least total cost).
        leader_strategy: How the leader looks for prices: a name, `FILE.py[:CLASS]`, a table, or a `LeaderStrategy`. The
            default is the case's own.
        set: Values for dotted keys, in the case's units, as in `{"leader.tariff.max": 80}`. None removes a key.
        verify: Whether the exact solver checks each day's outcome.
        time_limit: Seconds for each exact solve. By default at most 30 when it verifies, 60 for `direct`, and otherwise
            no limit.
        solver: The exact solver's MILP solver: `highs`, `scip`, `gurobi`, `cplex` or `xpress`.
        threads: Number of threads for the exact solver. The default is one a core.
        polish: Whether to commit the better prices, if verification finds any.
        seed: Seed of everything random.
        workers: Number of local processes to work in.
        scheduler: Address of a Dask scheduler whose cluster does the work.
        broker: Address of an MQTT broker at which the followers wait.
        out: A run folder in which each day is kept as it finishes. The same call resumes from there.
        overwrite: Whether to replace an earlier run folder there, instead of resuming.

    Returns:
        The totals, the tables by day and by step, and each `day()`. After an interruption, the days that are finished.

    Examples:
        >>> two = stackgrid.simulate("time-of-use", days=2, method="fixed")
        >>> two.days.index.tolist()
        [1, 2]
    """
    if end is not None and days is not None:
        raise InputError("The last day and the number of days both say when the run ends. Give only one.")
    flags: Any = {"method": method, "verify": verify, "time_limit": time_limit, "workers": workers}
    flags |= {"leader_strategy": leader_strategy, "scheduler": scheduler, "out": out, "overwrite": overwrite}
    flags |= {"solver": solver, "threads": threads, "polish": polish, "broker": broker}
    span: Any = {"start": start, "end": end, "look_ahead": look_ahead, "outages": outages}
    return run_days(Simulation(case, days, set, seed, **span, **flags, collect=False))
