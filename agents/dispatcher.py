"""The leader of a case without a tariff: it takes bids and gives instructions."""

from collections.abc import Mapping, Sequence
from typing import Any, cast

import mesa
import pyomo.environ as pyo

from stackgrid.agents.bidding import Bid, CallForBids, Instruction
from stackgrid.agents.messages import Answer, Channel, Introduction, Invitation
from stackgrid.errors import InputError, StackgridError, listing
from stackgrid.scenarios.case import Case


class Dispatcher(mesa.Agent):
    """Knows of its followers only what they tell it over `channel`."""

    def __init__(self, model: Any, case: Case, channel: Channel) -> None:
        super().__init__(model)
        self.name, self.rounds, self._channel, self._steps = case.leader.name, 1, channel, case.horizon.steps
        everyone = tuple(channel.followers)
        self.roster = cast(Sequence[Introduction], channel.ask([Invitation(0, everyone)]))
        call = CallForBids(self.rounds, everyone, reserve=case.leader.operating_reserve is not None)
        self._bids = {bid.sender: bid for bid in cast(Sequence[Bid], channel.ask([call]))}

    def build_follower(self, site: pyo.Block, name: str) -> None:
        if len(self._bids[name].lower.get("exchange", ())) != self._steps:
            raise InputError(f"{name}'s bid must have an exchange for each of the {self._steps} steps.")
        try:
            self._bids[name].build(site)
        except (LookupError, ValueError) as error:
            raise InputError(f"The parts of {name}'s bid do not fit together: {error!r}.") from error

    def instruct(self, sites: Mapping[str, pyo.Block]) -> Sequence[Answer]:
        """Send each follower the schedule that is loaded into its site, and return what they commit to."""
        self.rounds += 1
        orders = [Instruction(self.rounds, (name,), bid.schedule(sites[name])) for name, bid in self._bids.items()]
        answers = cast(Sequence[Answer], self._channel.ask(orders))
        if refusing := [answer.sender for answer in answers if not answer.accepted]:
            raise StackgridError(f"{listing(refusing)} refused the schedule that {self.name} made from the bids.")
        return answers
