"""The built-in devices. Each file holds one device's keys and its equations."""

from stackgrid.agents.devices.air_conditioner import AirConditioner
from stackgrid.agents.devices.battery import Battery
from stackgrid.agents.devices.converter import Converter, EnergyConverter
from stackgrid.agents.devices.ev import ElectricVehicle
from stackgrid.agents.devices.generator import Generator
from stackgrid.agents.devices.grid import Grid
from stackgrid.agents.devices.hydrogen import Hydrogen
from stackgrid.agents.devices.load import Load, LoadReduction, ShiftableLoad
from stackgrid.agents.devices.renewable import Renewable, Wind
from stackgrid.scenarios.device import Device
from stackgrid.scenarios.plugins import Catalog

DEVICES = Catalog(
    kind="device",
    key="type",
    base=Device,
    built_in={
        "grid": Grid,
        "load": Load,
        "shiftable_load": ShiftableLoad,
        "load_reduction": LoadReduction,
        "renewable": Renewable,
        "wind": Wind,
        "generator": Generator,
        "battery": Battery,
        "ev": ElectricVehicle,
        "air_conditioner": AirConditioner,
        "hydrogen": Hydrogen,
        "converter": Converter,
        "energy_converter": EnergyConverter,
    },
    newer=("shiftable_load", "energy_converter"),
)
