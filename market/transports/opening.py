"""The way to a game's followers that a run asks for."""

from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager

from stackgrid.market.bus import Transport
from stackgrid.market.transports.batches import Batches
from stackgrid.market.transports.mqtt.leader import BrokerTransport
from stackgrid.parallel import Pool
from stackgrid.scenarios.case import Case


@contextmanager
def open_transport(
    case: Case, workers: int, scheduler: str | None, broker: str | None, tell: Callable[[str], None]
) -> Iterator[Transport | None]:
    """None leaves the followers in the game's own process."""
    if broker is not None:
        with BrokerTransport(case, broker) as transport:
            tell(f"Playing the game {transport.address.game!r} with the agents at {transport.address}")
            yield transport
    elif scheduler is None and min(workers, len(case.followers)) == 1:
        yield None
    else:
        with closing(Pool(workers, scheduler)) as pool:
            batches = Batches(case, pool)
            try:
                yield batches
            finally:
                if scheduler:
                    batches.free()
