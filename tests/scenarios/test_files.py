import pytest

from stackgrid import StackgridWarning, load_case
from stackgrid.scenarios import text, validation
from tests.scenarios.conftest import SHOP

CAFE = "# Prices in €, at 20 °C\n" + SHOP.replace("utility", "Café")


@pytest.mark.filterwarnings("ignore:cafe.toml was read as Windows-1252")
@pytest.mark.parametrize("line_end", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_a_case_survives_any_editor(write, encoding, line_end):
    clean = load_case(write("clean/cafe.toml", CAFE)).tables()
    assert load_case(write("cafe.toml", CAFE.replace("\n", line_end).encode(encoding))).tables() == clean


def test_another_code_page_is_not_misread_in_silence(write):
    with pytest.warns(StackgridWarning, match="was read as Windows-1252, which gives .*save it as UTF-8"):
        load_case(write("cafe.toml", SHOP.replace("utility", "Сеть").encode("cp1251")))


def test_blanks_from_a_web_page_are_blanks(write):
    clean = load_case("shop.toml").tables()
    assert load_case(write("web/shop.toml", SHOP.replace(" ", "\u00a0"))).tables() == clean


@pytest.mark.parametrize("path", [r'"Users\new\täble.csv"', r"'Users\new\täble.csv'", r'"Users\\new\\t\u00e4ble.csv"'])
def test_a_path_may_have_backslashes(write, path):
    write("Users/new/täble.csv", "kw\n1\n2\n3\n")
    write("a/base.toml", SHOP)
    case = f'extends = "a\\base.toml"\nfollowers.home.devices.demand.power = {{ file = {path}, column = "kw" }}'
    assert load_case(write("top.toml", case)).followers["home"].devices["demand"].power.tolist() == [1, 2, 3]


@pytest.mark.parametrize(
    ("line", "advice"),
    [
        ("name = “shop”", "curly quotes"),
        ('name = "shop”', "curly quotes"),
        ("```toml", "came with the copy"),
        ("cost = −5", "plain hyphen"),
        ("cost = 0,5", "decimal point"),
        ("cost = .5", "digit on both sides"),
        ("cost = 95%", "write a share as 0.95"),
        ("cost = 5 kW", "Leave the unit out"),
        ("enabled = False", "lower case"),
        ("arrival = 18:30", "as in 18.5"),
        ("start = 29.03.2026", "as 2026-03-29"),
        ("type = battery", "Put text in straight quotes"),
        ('sun = { type = "renewable",', "must stand on one line"),
        ("format = 1", "given twice"),
        ("[followers.Café]", "Quote a name"),
        (r'name = "a\c"', "backslash"),
    ],
)
def test_a_slip_in_the_toml_shows_its_line_and_remedy(write, refusal, line, advice):
    message = refusal(write("slip.toml", f"format = 1\n{line}\nother = 2\n"))
    assert message.startswith(f"slip.toml, line 2 is not valid TOML: {line}\n")
    assert advice in message


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("empty.toml", "", "format is missing"),
        ("open.toml", "price = [1, 2", "Close every quote and bracket"),
        ("prices.csv", "a,b\n1,2", "stackgrid new case"),
        ("word.toml", b"PK\x03\x04" + bytes(range(32)) * 9, "not a text file"),
        ("deep.toml", "a = " + "[" * 5000, "nests too deeply"),
        ("dotted.toml", "a." * 99 + "a = 1", "tables deep"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_what_is_no_case_exits_2(write, cli, name, content, message):
    ran = cli("check", write(name, content))
    assert ran.status == 2
    assert name in ran.err
    assert message in " ".join(ran.err.split())


@pytest.mark.parametrize("name", ["", ".", "x" * 5000, "~nobody-at-all/case.toml", "no/such/folder.toml"], ids=len)
def test_a_name_that_leads_nowhere_is_refused(refusal, name):
    assert "is neither a case file nor a bundled case" in refusal(name)


def test_the_ending_that_notepad_adds_is_pointed_out(write, refusal):
    write("mine.toml.txt", SHOP)
    assert "Did you mean 'mine.toml.txt'?" in refusal("mine.toml")


def test_a_file_above_the_limit_is_refused_unread(refusal, tmp_path):
    with (tmp_path / "huge.toml").open("wb") as sparse:
        sparse.truncate(text.MAX_BYTES + 10**6)
    assert "has 101 MB, and the limit is 100 MB" in refusal("huge.toml")


UNREAD = {"demand": {"type": "load", "power": {"file": "absent.csv", "column": "kw"}}}
ERROR = {"type": "load", "power": 1, "error": {"distribution": "normal", "sigma": 0.001, "intervals": 999}}
YEAR = {"horizon": {"steps": 35_136, "step_hours": 0.25}}


@pytest.mark.parametrize(
    ("tables", "message"),
    [
        ({"populations": {f"p{k}": {"size": 90_000} for k in range(99)}}, "8,910,002 followers, and the limit is"),
        (YEAR | {"populations": {"flat": {"size": 300, "devices": UNREAD}}}, f"is {validation.MAX_DEVICE_STEPS:,}."),
        (YEAR | {"followers": {"home": {"devices": {"demand": ERROR}}}}, "1,002 devices"),
        (YEAR | {"uncertainty": {"samples": 10_000, "series": {"kw": {"sigma": 0.1}}}}, "Lower uncertainty.samples"),
    ],
)
def test_a_case_that_is_too_large_is_refused_before_anything_is_read(refusal, tables, message):
    assert message in refusal({"extends": "shop"} | tables)
