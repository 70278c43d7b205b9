"""The words of headers and dates, in the languages of the usual publishers."""

import re
import unicodedata


def fold(text: str) -> str:
    """Text without its letter case, accents, spacing and punctuation, for comparing names."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(letter for letter in letters if letter.isalnum() or letter in "+%€$£")


def words(text: str) -> list[str]:
    """The folded words of a header: `HourEnding_UTC` has three."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", unicodedata.normalize("NFC", text))
    return [fold(word) for word in re.findall(r"[^\W\d_]+", spaced)]


def _set(text: str) -> frozenset[str]:
    return frozenset(text.split())


YEAR = _set("year yr yyyy jahr annee ano anno jaar ar vuosi rok")
MONTH = _set("month mo mon mm monat mois mes mese maand manad kuukausi miesiac")
DAY = _set("day dy dd tag jour dia giorno dag paiva dzien")
HOUR = _set("hour hours hr hrs h hh he hb stunde std heure heures hora horas ora uur timme time tunti godzina hodina")
MINUTE = _set("minute minutes min mi minuten minuto")
PERIOD = _set("period periode periodo interval intervall quarter viertelstunde slot step timestep t sp isp ptu mtu")
DATE = _set(
    "date datum fecha data dato datetime timestamp stamp ts zeit uhrzeit zeitstempel aika tid epoch unix dt"
) | _set("yyyymmdd yyyymmddhh yyyymmddhhmm")
START = _set("start starting begin beginning beginn from von ab debut inicio desde van fra hb")
END = _set("end ending ended ende to until bis fin hasta tot til till he")
ISSUED = _set("published publish publication created updated modified issued issue exported lastchanged run")
TOTAL = _set(
    "total totals totaal totale sum summe gesamt somme suma average avg mean mittelwert min max minimum maximum"
)
TIME = YEAR | MONTH | DAY | HOUR | MINUTE | PERIOD | DATE
# Words that may stand beside a word of time without making the column something else.
BESIDE = START | END | _set(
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
FILLERS = _set("t st nd rd th er de of at um kl klo 年 月 日 년 월 일") | WEEKDAYS.keys()


def time_words(header: str) -> frozenset[str]:
    """The words of a header that speaks of time alone. `Hour Ending` does; `Day-ahead load` does not."""
    spaced = re.sub(r"(?i)^(hour|delivery|settlement|trading|interval)", r"\1 ", re.sub(r"\(.{5,}\)", "", header))
    found = frozenset(words(spaced))
    return found if found <= TIME | BESIDE else frozenset()
