"""Cases as users write them. mypy checks this file too, so editors accept every form that loading does."""

import numpy as np
import pandas as pd

import stackgrid
from stackgrid import Battery, Case, Follower, Grid, Horizon, Hydrogen, Leader, Line, Load, Network, Tariff, Uncertainty


def test_each_key_takes_its_short_forms() -> None:
    tank = {"max_mass": 1, "initial_mass": 0}
    hydrogen = Hydrogen(heating_value=40, electrolyser={"max_power": 5, "efficiency": 0.7}, tank=tank)
    devices = {
        "demand": Load(power=[1, 2], error={"distribution": "normal", "sigma": 0.1}),
        "store": Battery(max_energy=4, initial_energy=0, max_charge=np.ones(2), max_discharge=2.5, cost=[0, 0.1]),
        "oven": {"type": "load", "power": 1},
    }
    case = Case(
        horizon=Horizon(start="2026-06-01", step_hours=12),
        leader=Leader(
            devices={"market": Grid(price=pd.Series([0.1, 0.2]), bus=1), "plant": hydrogen},
            tariff=Tariff(min=0, max=0.5, sell={"min": 0, "max": 0.1}, fee={"max": 1}, periods="flat"),
            strategy="flat",
            operating_reserve=False,
        ),
        followers={"home": Follower(devices=devices, bus=2, strategy={"name": "optimal"})},
        network=Network(type="dc", voltage=400, slack=1, lines={"a": Line(from_bus=1, to_bus=2, resistance=0.1)}),
        uncertainty=Uncertainty(series={"price": {"keys": {"leader.devices.market.price": 1}, "sigma": 0.1}}),
    )
    assert case.leader.tariff is not None
    assert case.leader.tariff.max.tolist() == [0.5, 0.5]
    assert stackgrid.load_case(case, {"leader.tariff.max": 1}).followers["home"].bus == "2"
