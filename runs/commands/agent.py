"""`stackgrid agent`."""

from typing import Annotated

from typer import Option

from stackgrid.errors import InputError, hint
from stackgrid.report.verdict import figure
from stackgrid.runs.commands import options
from stackgrid.runs.terminal import out, print_json


def agent(
    case: options.CaseName,
    follower: Annotated[str, Option(metavar="NAME", help="The follower of the case that this program plays.")],
    broker: Annotated[str, Option(metavar="ADDRESS", help="The MQTT broker, as HOST:PORT or mqtts://HOST:PORT/GAME.")],
    overrides: options.Overrides = None,
    private: Annotated[bool, Option("--private", help="Tell the leader nothing about the devices.")] = False,
    as_json: options.AsJson = False,
) -> None:
    """Play one follower in this process, for a leader started with `run --broker`."""
    from stackgrid.agents.products import Products
    from stackgrid.market.outcome import FollowerResult
    from stackgrid.market.transports.mqtt import RemoteFollower
    from stackgrid.runs.loading import load_case
    from stackgrid.runs.watcher import watching
    from stackgrid.scenarios.casefile import parse_overrides

    with watching() as watcher:
        loaded = load_case(case, {"leader": {}} | parse_overrides(overrides or []))  # its own case needs no leader
        if follower not in loaded.followers:
            raise InputError(f"{case} has no follower {follower!r}. {hint(follower, loaded.followers)}")
        if not loaded.followers[follower].devices:
            raise InputError(f"{case} gives {follower} no devices. Start its agent with the case that holds them.")
        committed = RemoteFollower(loaded, follower, broker, private).play(watcher.stage)
    if committed is None:
        raise InputError(f"The leader ended the game before {follower} had committed. Its own message tells why.")
    offer, answer = committed
    products = Products(loaded.horizon, offer.other_prices or ())
    rows = (
        products.join(offer.prices, offer.other_prices),
        products.quantities(answer.exchange, answer.other_quantities),
    )
    own = FollowerResult.billed(products, *rows, answer.own_cost, answer.dispatch or {})
    if as_json:
        dispatch = {d: {k: v.tolist() for k, v in values.items()} for d, values in own.dispatch.items()}
        series = {**own.price_entries, "exchange": answer.exchange.tolist(), "dispatch": dispatch}
        print_json({"follower": follower, "rounds": answer.round, "cost": own.cost, **series})
    else:
        cost = f"{figure(own.cost)} {loaded.units.currency}"
        out.print(f"{follower} committed in round {answer.round}, at a cost of {cost}.")
