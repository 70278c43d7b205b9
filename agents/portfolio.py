"""An agent's devices as sub-blocks of its model, and their schedules read back from it."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pyomo.environ as pyo

from stackgrid.arrays import Array
from stackgrid.errors import InputError, StackgridError
from stackgrid.scenarios.device import Device, Window

Dispatch = dict[str, dict[str, Array]]
"""Each device's variables, `injection` and `cost`, by name, with one value a step."""


def add_devices(block: pyo.Block, devices: Mapping[str, Device], window: Window) -> None:
    """Build `block.device[name]` for each device."""
    block.device = pyo.Block(list(devices))
    for name, device in devices.items():
        add_device(block.device[name], device, window)


def add_device(block: pyo.Block, device: Device, window: Window) -> None:
    try:
        device.build(block, window)
    except StackgridError:
        raise
    except Exception as error:
        raise InputError(f"The device {block.index()} ({device.type}) failed to build: {error!r}") from error
    if not hasattr(block, "injection"):
        raise InputError(f"The device {block.index()} ({device.type}) must define block.injection[t] in build().")


def devices_cost(block: pyo.Block) -> Any:
    return pyo.quicksum(cost for b in block.device.values() if hasattr(b, "cost") for cost in b.cost.values())


def read_dispatch(block: pyo.Block) -> Dispatch:
    """The loaded solution: every variable and expression of a device that has one value a step."""
    return {name: read_schedule(device) for name, device in block.device.items()}


def read_schedule(device: pyo.Block) -> dict[str, Array]:
    steps = list(device.injection)
    return {
        part.local_name: np.array([pyo.value(part[t], exception=False) or 0.0 for t in steps], dtype=float)
        for part in device.component_objects((pyo.Var, pyo.Expression), descend_into=False)
        if list(part) == steps
    }
