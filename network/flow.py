"""The true, nonlinear power flow of one part of a network: Newton's method for DC, power-grid-model for AC."""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from scipy.sparse.linalg import splu

from stackgrid.arrays import Array
from stackgrid.errors import StackgridError, require
from stackgrid.network.topology import Part, incidence, referred
from stackgrid.scenarios.network import Network

ITERATIONS = 40
TOLERANCE = 1e-11  # on the last step of a DC network's voltages, per unit
AC_TOLERANCE = 1e-7  # Newton's method leaves an error of about its square; a switch's round-off would never meet 1e-11
SWITCH = 1e-6  # the least impedance that the library is given, as a share of the largest
SWEEPS = 3


class DivergenceError(StackgridError):
    """The power flow found no solution: most often, the lines cannot carry the load at any voltage."""


@dataclass(frozen=True)
class Flow:
    """`voltage` is per unit, by bus. By line, `power` (W) enters its `from` end, and `current` is in A."""

    voltage: Array
    power: Array
    current: Array
    losses: float


class PowerFlow(Protocol):
    def solve(self, active: Array, reactive: Array, voltage: float) -> Flow:
        """The flow for these injections (W and var, by bus). The reference bus holds `voltage` and is the slack."""


def power_flow(network: Network, part: Part, reference: str) -> PowerFlow:
    return (_DirectCurrent if network.type == "dc" else _AlternatingCurrent)(network, part, reference)


def check_solvable(network: Network | None) -> None:
    """Name the extra that this network's power flow needs, if it is missing."""
    if network and network.type == "ac":
        _library()


def _library(module: str = "power_grid_model") -> Any:
    return require(module, "ac", "The power flow of an AC network")


class _DirectCurrent:
    """Newton's method on `P_i = v_i · Σ_j G_ij · v_j`, which needs no optional library."""

    def __init__(self, network: Network, part: Part, reference: str) -> None:
        self._start, _ = _ends(network, part)
        self._nominal = network.voltage
        self._resistance = np.array([network.lines[name].resistance for name in part.lines])
        self._incidence = incidence(network, part).toarray()
        self._free = np.array([bus != reference for bus in part.buses])
        conductance = self._incidence.T @ (self._incidence / self._resistance[:, None])
        self._conductance = conductance[np.ix_(self._free, self._free)]

    def solve(self, active: Array, reactive: Array, voltage: float) -> Flow:
        held = voltage * self._nominal
        rise = np.zeros(len(active))  # above the reference: the small differences keep their digits
        for _ in range(ITERATIONS):
            volts, injected = held + rise[self._free], self._conductance @ rise[self._free]
            jacobian = np.diag(injected) + volts[:, None] * self._conductance
            try:
                step = np.linalg.solve(jacobian, active[self._free] - volts * injected)
            except np.linalg.LinAlgError:
                break
            rise[self._free] += step
            if not (held + rise > 0).all():
                break
            if np.abs(step).max(initial=0) < TOLERANCE * held:
                current = self._incidence @ rise / self._resistance
                power, losses = (held + rise[self._start]) * current, float(self._resistance @ current**2)
                return Flow((held + rise) / self._nominal, power, np.abs(current), losses)
        raise DivergenceError("The DC power flow did not converge.")


class _AlternatingCurrent:
    """A balanced three-phase flow, with loads of constant power.

    power-grid-model solves the referred network for voltages, and needs an impedance on every line. Backward and
    forward sweeps from its answer give the currents by Kirchhoff's law, and the voltages over the true impedances.
    """

    def __init__(self, network: Network, part: Part, reference: str) -> None:
        library = _library()
        self._failure = _library("power_grid_model.errors").PowerGridError
        lines, buses, equivalent = part.lines, np.arange(len(part.buses)), referred(network, part)
        self._gain, self._turns, self._impedance = (
            np.array(list(values.values())) for values in (equivalent.gain, equivalent.turns, equivalent.impedance)
        )
        self._nominal, self._reference = network.voltage, part.buses.index(reference)
        self._free = buses != self._reference
        self._tree = splu(incidence(network, part)[:, self._free].astype(complex)) if lines else None
        self._start, end = _ends(network, part)
        least = SWITCH * (np.abs(self._impedance).max(initial=0) or 1)
        impedance = np.where(np.abs(self._impedance) < least, least, self._impedance)
        columns: dict[str, dict[str, Any]] = {
            "node": {"id": buses, "u_rated": network.voltage},
            "sym_gen": {"id": len(buses) + buses, "node": buses, "status": 1, "type": 0},
            "source": {"id": [2 * len(buses)], "node": self._reference, "status": 1, "sk": 1e20},
            "line": {
                "id": 2 * len(buses) + 1 + np.arange(len(lines)),
                "from_node": self._start,
                "to_node": end,
                "r1": impedance.real,
                "x1": impedance.imag,
                "from_status": 1,
                "to_status": 1,
                "c1": 0,
                "tan1": 0,
            },
        }
        data = {kind: library.initialize_array("input", kind, np.size(keys["id"])) for kind, keys in columns.items()}
        for kind, keys in columns.items():
            for key, values in keys.items():
                data[kind][key] = values
        self._model = library.PowerGridModel(data)
        self._update = {
            kind: library.initialize_array("update", kind, len(data[kind])) for kind in ("sym_gen", "source")
        }
        for kind, update in self._update.items():
            update["id"] = data[kind]["id"]

    def solve(self, active: Array, reactive: Array, voltage: float) -> Flow:
        if self._tree is None:
            return Flow(np.array([voltage]), np.empty(0), np.empty(0), 0.0)
        held = voltage / self._gain[self._reference]
        self._update["sym_gen"]["p_specified"], self._update["sym_gen"]["q_specified"] = active, reactive
        self._update["source"]["u_ref"] = held
        self._model.update(update_data=self._update)
        try:
            nodes = self._model.calculate_power_flow(
                error_tolerance=AC_TOLERANCE, max_iterations=ITERATIONS, output_component_types=["node"]
            )["node"]
        except self._failure:
            raise DivergenceError("The AC power flow did not converge.") from None
        volts = nodes["u"] * np.exp(1j * nodes["u_angle"])  # between phases, so that `carried` is √3 times the current
        for _ in range(SWEEPS):
            carried = self._tree.solve(np.conj((active + 1j * reactive) / volts)[self._free], trans="T")
            volts = np.full(len(volts), held * self._nominal, dtype=complex)
            volts[self._free] += self._tree.solve(self._impedance * carried)
        return Flow(
            self._gain * np.abs(volts) / self._nominal,
            (volts[self._start] * np.conj(carried)).real,
            self._turns * np.abs(carried) / np.sqrt(3),
            float(self._impedance.real @ np.abs(carried) ** 2),
        )


def _ends(network: Network, part: Part) -> tuple[list[int], list[int]]:
    place, lines = {bus: at for at, bus in enumerate(part.buses)}, [network.lines[name] for name in part.lines]
    return [place[line.from_bus] for line in lines], [place[line.to_bus] for line in lines]
