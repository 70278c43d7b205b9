"""The `operating_reserve` table of a case's leader."""

from collections.abc import Collection
from typing import Annotated, Any

from pydantic import AfterValidator, BeforeValidator, Field

from stackgrid.errors import hint
from stackgrid.scenarios.profiles import PowerProfile, default
from stackgrid.scenarios.table import Table


class OperatingReserve(Table):
    """Room to raise and to lower supply in every step, enough for the `max_error` of all loads and renewables."""

    up: PowerProfile = default(0)
    """Up reserve to hold on top of what the forecast errors need."""
    down: PowerProfile = default(0)
    """Down reserve to hold on top of what the forecast errors need."""
    absorbers: Annotated[list[str], AfterValidator(lambda names: list(dict.fromkeys(names)))] = Field(
        default_factory=list
    )
    """Followers, or devices of the leader, whose reserve is set aside for the leader's own forecast errors.
    In each step they split those errors in shares that the leader picks."""

    def check_absorbers(self, known: Collection[str]) -> None:
        for name in self.absorbers:
            if name not in known:
                raise ValueError(
                    f"leader.operating_reserve.absorbers: {name!r} is neither a follower nor a device of the leader. "
                    f"{hint(name, known)}"
                )


def _switched(given: Any) -> Any:
    return ({} if given else None) if isinstance(given, bool) else given


OptionalReserve = Annotated[
    OperatingReserve | None, BeforeValidator(_switched, json_schema_input_type=OperatingReserve | bool)
]
