"""Under mosaik, a meter sends Stackgrid a measured load, and a display reads the price. It needs stackgrid[mosaik]."""

import mosaik
import mosaik_api_v3

import stackgrid

FORECAST = stackgrid.load_case("dso-hydrogen").followers["MG1"].devices["demand"].power


class Hourly(mosaik_api_v3.Simulator):
    """A simulator of one entity, which steps once an hour."""

    def __init__(self):
        super().__init__({"models": {"Unit": {"public": True, "params": [], "attrs": ["load", "price", "exchange"]}}})

    def create(self, num, model):
        return [{"eid": "unit", "type": model}]


class Meter(Hourly):
    """Its readings are synthetic: the forecast, and 5% more in the evening."""

    def step(self, time, inputs, max_advance):
        self.load = FORECAST[time] * (1.05 if 17 <= time < 21 else 1)
        return time + 1

    def get_data(self, outputs):
        return {"unit": {"load": self.load}}


class Display(Hourly):
    def step(self, time, inputs, max_advance):
        (price,), (exchange,) = (inputs["unit"][name].values() for name in ("price", "exchange"))
        print(f"{time:02}:00  price {price:7.2f}  exchange {exchange:6.2f}")
        return time + 1


SIMULATORS = {
    "Stackgrid": {"python": "stackgrid:MosaikSimulator"},
    "Meter": {"python": "__main__:Meter"},
    "Display": {"python": "__main__:Display"},
}

with mosaik.World(SIMULATORS, time_resolution=3600, skip_greetings=True) as world:
    simulator = world.start("Stackgrid", case="dso-hydrogen", days=1)
    agents = {agent.eid: agent for agent in simulator.Microgrid().children}
    world.connect(world.start("Meter").Unit(), agents["MG1"], ("load", "demand.power"))
    world.connect(agents["MG1"], world.start("Display").Unit(), "price", "exchange")
    world.run(until=simulator.until(), print_progress=False)
    print(f"The leader earns {simulator.summary()['leader_profit']:,.2f}")
