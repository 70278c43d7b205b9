"""A HELICS federate for tests. As a program, it feeds the farm's load at a broker, and is killed on the second day."""

import os
import sys
from contextlib import suppress

import helics as h


def meter(core_type, broker, feeds, reads=(), steps=8, name="meter", then=None, joined=None):
    """Publish `feeds`, each a list by step in which None is silence, and return the values of `reads` and any error.

    A key of `feeds` is the input that it targets, or else a publication's own name. `then` is called before leaving.
    """
    info = h.helicsCreateFederateInfo()
    h.helicsFederateInfoSetCoreTypeFromString(info, core_type)
    h.helicsFederateInfoSetCoreName(info, f"{name}-at-{broker}")
    h.helicsFederateInfoSetCoreInitString(info, f"--broker={broker} --loglevel=no_print")
    h.helicsFederateInfoSetTimeProperty(info, h.HELICS_PROPERTY_TIME_PERIOD, 3600)
    h.helicsFederateInfoSetIntegerProperty(info, h.HELICS_PROPERTY_INT_LOG_LEVEL, h.HELICS_LOG_LEVEL_NO_PRINT)
    federate, seen, outlets = h.helicsCreateValueFederate(name, info), {}, {}
    for key in feeds:
        own, _, unit = key.partition(" in ")
        outlets[key] = h.helicsFederateRegisterPublication(federate, own, h.HELICS_DATA_TYPE_DOUBLE, unit)
        if "." in own:
            h.helicsPublicationAddTarget(outlets[key], f"stackgrid/{own}")
    inputs = {key: h.helicsFederateRegisterSubscription(federate, f"stackgrid/{key}") for key in reads}
    if joined:
        joined()
    try:
        h.helicsFederateEnterExecutingMode(federate)
        for step in range(steps):
            for key, values in feeds.items():
                if values[step] is not None:
                    h.helicsPublicationPublishDouble(outlets[key], values[step])
            h.helicsFederateRequestTime(federate, 3600 * (step + 1))
            for key, handle in inputs.items():
                seen.setdefault(key, []).append(h.helicsInputGetDouble(handle))
        if then:
            then(federate)
    except h.HelicsException as error:
        seen["error"] = str(error)
    with suppress(h.HelicsException):
        h.helicsFederateDisconnect(federate)
    return seen


if __name__ == "__main__":
    hooks = {"joined": lambda: print("joined", flush=True), "then": lambda _: os._exit(1)}
    meter(*sys.argv[1:], {"farm.demand.power": [4, 6, 12, 8, 4]}, ["farm.price"], 5, **hooks)
