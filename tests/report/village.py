"""A small game on a network, which every kind of report can be drawn from."""

HOSTILE = ("</script><img src=x onerror=alert(1)>", "=1+1", '<b>Müller</b>, "%{y}" $a$')


def village(name="village", first="farm", second="homes", network=True):
    battery = {"type": "battery", "max_energy": 6, "initial_energy": 3, "max_charge": 3, "max_discharge": 3}
    lines = {"a": {"from": 1, "to": 2}, "b": {"from": 2, "to": 3}}
    lines = {key: line | {"resistance": 0.05, "max_current": 100} for key, line in lines.items()}
    tables = {
        "format": 1,
        "name": name,
        "horizon": {"steps": 4},
        "leader": {
            "name": "utility",
            "tariff": {"min": 0.05, "max": 0.4},
            "devices": {"grid": {"type": "grid", "price": [0.1, 0.12, 0.3, 0.2]}, "store": battery},
        },
        "followers": {
            first: {
                "bus": 2,
                "devices": {
                    "demand": {"type": "load", "power": [4, 6, 12, 8]},
                    "engine": {"type": "generator", "max_power": 7, "cost": 0.25},
                },
            },
            second: {"bus": 3, "count": 2, "devices": {"demand": {"type": "load", "power": [1, 2, 5, 3]}}},
        },
    }
    return tables | {"network": {"type": "dc", "voltage": 400, "slack": 1, "lines": lines}} if network else tables


def uncertain():
    series = {"load": {"sigma": 0.1, "keys": {"followers.farm.devices.demand.power": 1}}}
    return village(network=False) | {"uncertainty": {"plan": "scenarios", "samples": 2, "series": series}}
