"""An exact solver for bilevel problems whose followers are linear programs."""

from stackgrid.market.bilevel.solving import BilevelResult, solve_bilevel

__all__ = ["BilevelResult", "solve_bilevel"]
