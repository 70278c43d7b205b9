"""The unit that a header gives, against the one that the case expects."""

import re
import unicodedata
from math import isclose, log
from typing import NamedTuple

_CURRENCIES = {"€": "EUR", "euro": "EUR", "euros": "EUR", "£": "GBP", "us$": "USD", "rmb": "CNY", "yuan": "CNY"}
_CODES = "eur|usd|gbp|chf|sek|nok|dkk|pln|czk|huf|ron|aud|cad|nzd|jpy|cny|inr|brl|zar"
_CENTS = "cents?|ct|c|¢|p|pence|øre|öre|snt"
_MONEY = rf"euros?|us\$|rmb|yuan|[€$£¥]|{_CODES}|{_CENTS}"
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e6, "g": 1e9}
_OTHERS = {
    r"km/h|kmh|kph": ("speed", 1 / 3.6),
    r"m[/_ ]s|m ?s-1": ("speed", 1.0),
    r"mph": ("speed", 0.44704),
    r"knots|kn|kt": ("speed", 0.514444),
    r"° ?c|deg(?:rees?)?[ _]?c|celsius": ("°C", 1.0),
    r"° ?f|deg(?:rees?)?[ _]?f|fahrenheit": ("°F", 1.0),
    r"kelvin|(?<=[(\[])k(?=[)\]])": ("K", 1.0),
    r"kg[/_]h": ("flow", 1.0),
    r"t/h": ("flow", 1e3),
    r"%": ("share", 1.0),
}
CELL_UNIT = rf"(?i:(?:{_MONEY})(?:\ ?/\ ?[kmg]?wh)?|[kmg]?wh?(?:/m2)?|°\ ?[cf]|m/s|km/h|mph|kg(?:/h)?|%)"


class Unit(NamedTuple):
    text: str
    kind: str
    size: float  # in W, Wh, money per Wh, m/s or kg/h
    currency: str = ""


def find_unit(header: str) -> Unit | None:
    """The unit in a header such as `Price [€/MWh]` or `demand_kw`."""
    text = unicodedata.normalize("NFKC", header)

    def search(pattern: str) -> re.Match[str] | None:
        return re.search(rf"(?i)(?<![^\W_])(?:{pattern})(?![^\W_])", text)

    if price := search(rf"(?:({_MONEY})[ _]?(?:/|per|_| )|/|per)[ _]?([kmg]?)wh"):
        money = (price[1] or "").lower()
        cents = bool(re.fullmatch(_CENTS, money))
        currency = "" if cents else _CURRENCIES.get(money, money.upper())
        return Unit(price[0], "price", (0.01 if cents else 1) / _PREFIXES[price[2].lower()], currency)
    if search(r"[kmg]?wh?[/_ ](?:m\^?2|kwp?)|(?:kg|g|t)\w*[/_][kmg]?wh"):
        return None  # per area, per rated power or per energy: a size comes from `scale`
    if power := search(r"([kmg])w(h?)") or search(r"(?<=[(\[_ ])()w(h?)(?=[)\]]|$)"):
        return Unit(power[0], "energy" if power[2] else "power", _PREFIXES[power[1].lower()])
    tenths = "0.1 " if re.search(r"\bin 0[.,]1 ", text) else ""
    for pattern, (kind, size) in _OTHERS.items():
        if found := search(pattern):
            return Unit(tenths + found[0], kind, size / 10 if tenths else size)
    return None


def disagreement(header: str, expected: str, scale: float, row_hours: float) -> str | None:
    """What to tell the user if `header` gives another unit than `expected`, and `scale` does not account for it."""
    given, wanted = find_unit(header), find_unit(f"({expected})")
    if not given or not wanted:
        return None
    clash = f"is in {given.text}, but the case expects {expected}."
    factor = given.size / wanted.size
    if (given.kind, wanted.kind) == ("energy", "power"):
        factor /= row_hours
        clash = f"is in {given.text} per {row_hours * 60:g} minutes, but the case expects {expected}."
    elif given.kind != wanted.kind:
        return f"{clash} Check the column." if scale == 1 or given.kind in ("°F", "K") else None
    converted = isclose(abs(scale), factor, rel_tol=1e-3)
    if not converted and not isclose(factor, 1) and scale and _unconverted(abs(scale), factor, given.kind):
        return f"{clash} To convert it, set scale = {factor:g}{'' if scale == 1 else f' (now {scale:g})'}."
    currencies = {given.currency, wanted.currency}
    dollars = "$" in currencies and currencies - {"$"} <= {"USD", "AUD", "CAD", "NZD"}
    if converted and len(currencies) == 2 and not currencies & {"", "¥"} and not dollars:
        return f"{clash} Change units.currency, or put the exchange rate into scale."
    return None


def _unconverted(scale: float, factor: float, kind: str) -> bool:
    """A price's scale is a conversion or a margin. A power's may be any size, but not near 1 or upside down."""
    if kind == "price":
        return abs(log(scale)) < abs(log(scale / factor))
    return scale == 1 or isclose(scale * factor, 1) or (0.5 < scale < 2 and abs(log(factor)) > log(100))
