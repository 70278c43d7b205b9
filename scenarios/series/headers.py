"""What a header says: the words for times in the usual publishers' languages, and units."""

import re
import unicodedata
from math import isclose, log
from typing import NamedTuple


def fold(text: str) -> str:
    """Text without its letter case, accents, spacing and punctuation, for comparing names."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letter for letter in letters if letter.isalnum() or letter in "+%€$£")


def words(text: str) -> list[str]:
    """The folded words of a header: `HourEnding_UTC` has three."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", text))
    return [fold(word) for word in re.findall(r"[^\W\d_]+", spaced)]


def _word_set(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR_WORDS = _word_set("year yr yyyy jahr annee ano anno jaar ar vuosi rok")
MONTH_WORDS = _word_set("month mo mon mm monat mois mes mese maand manad kuukausi miesiac")
DAY_WORDS = _word_set("day dy dd tag jour dia giorno dag paiva dzien")
HOUR_WORDS = _word_set(
    "hour hours hr hrs h hh he hb stunde std heure heures hora horas ora uur timme time tunti godzina hodina"
)
MINUTE_WORDS = _word_set("minute minutes min mi minuten minuto")
PERIOD_WORDS = _word_set(
    "period periode periodo interval intervall quarter viertelstunde slot step timestep t sp isp ptu mtu"
)
DATE_WORDS = _word_set(
    "date datum fecha data dato datetime timestamp stamp ts zeit uhrzeit zeitstempel aika tid epoch unix dt"
) | _word_set("yyyymmdd yyyymmddhh yyyymmddhhmm")
START_WORDS = _word_set("start starting begin beginning beginn from von ab debut inicio desde van fra hb")
END_WORDS = _word_set("end ending ended ende to until bis fin hasta tot til till he")
ISSUED_WORDS = _word_set("published publish publication created updated modified issued issue exported lastchanged run")
TOTAL_WORDS = _word_set(
    "total totals totaal totale sum summe gesamt somme suma average avg mean mittelwert min max minimum maximum"
)
TIME_WORDS = YEAR_WORDS | MONTH_WORDS | DAY_WORDS | HOUR_WORDS | MINUTE_WORDS | PERIOD_WORDS | DATE_WORDS
# Words that may stand beside a word of time without making the column something else.
BESIDE_WORDS = START_WORDS | END_WORDS | _word_set(
    "of the in no nr number index id local utc gmt cet cest est ept delivery trading trade settlement opr operating "
    "market mess s ms sec seconds excel serial q"
)  # fmt: skip

_MONTHS = (
    "january januar janner janvier enero gennaio januari janeiro",
    "february februar fevrier febrero febbraio februari fevereiro",
    "march marz maerz mrz mars marzo maart mrt marco marts",
    "april avril abril aprile",
    "may mai mayo maggio mei maio maj",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august aout agosto augustus augusti",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember decembre diciembre dicembre dezembro desember",
)
_WEEKDAYS = (
    "monday tuesday wednesday thursday friday saturday sunday montag dienstag mittwoch donnerstag freitag samstag "
    "sonntag lundi mardi mercredi jeudi vendredi samedi dimanche lunes martes miercoles jueves viernes sabado domingo"
)
MONTHS = {
    name[:length]: number
    for number, names in enumerate(_MONTHS, 1)
    for name in names.split()
    for length in range(3, len(name) + 1)
    if name[:length] != "jui"  # June or July
}
WEEKDAYS = {  # from Monday, which is 0
    name[:length]: at % 7
    for at, name in reversed(list(enumerate(_WEEKDAYS.split())))
    for length in range(2, len(name) + 1)
}
FILLERS = _word_set("t st nd rd th er de of at um kl klo 年 月 日 년 월 일") | WEEKDAYS.keys()


def time_words(header: str) -> frozenset[str]:
    """The words of a header that names only a time, such as `Hour Ending`; none for `Day-ahead load`."""
    spaced = re.sub(r"(?i)^(hour|delivery|settlement|trading|interval)", r"\1 ", re.sub(r"\(.{5,}\)", "", header))
    found = frozenset(words(spaced))
    return found if found <= TIME_WORDS | BESIDE_WORDS else frozenset()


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


def unit_mismatch(header: str, expected: str, scale: float, row_hours: float) -> str | None:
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
    if not converted and not isclose(factor, 1) and scale and _lacks_conversion(abs(scale), factor, given.kind):
        return f"{clash} To convert it, set scale = {factor:g}{'' if scale == 1 else f' (now {scale:g})'}."
    currencies = {given.currency, wanted.currency}
    dollars = "$" in currencies and currencies - {"$"} <= {"USD", "AUD", "CAD", "NZD"}
    if converted and len(currencies) == 2 and not currencies & {"", "¥"} and not dollars:
        return f"{clash} Change units.currency, or put the exchange rate into scale."
    return None


def _lacks_conversion(scale: float, factor: float, kind: str) -> bool:
    """Whether `scale` omits the unit's `factor`. For power it may also be a plant's size, so only clear cases count."""
    if kind == "price":
        return abs(log(scale)) < abs(log(scale / factor))
    return scale == 1 or isclose(scale * factor, 1) or (0.5 < scale < 2 and abs(log(factor)) > log(100))
