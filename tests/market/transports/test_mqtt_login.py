import socket
import subprocess
from pathlib import Path

import pytest
import tomli_w

import stackgrid
from stackgrid.market.transports.broker import PASSWORD, USER, parse_address
from tests.market.transports.conftest import program
from tests.market.transports.games import GAME, assert_same, play

SECRET = "only/a:t@st?#"


@pytest.fixture
def guarded(mosquitto, tmp_path, monkeypatch):
    """A broker that demands TLS and a login, with any further settings. Gives its address and its certificate."""
    certificate, key, logins = (tmp_path / name for name in ("broker.pem", "broker.key", "logins"))
    made = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2 -subj /CN=test"
    command = [program("openssl"), *made.split(), "-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command, "-keyout", key, "-out", certificate], check=True, capture_output=True)
    subprocess.run([program("mosquitto_passwd"), "-b", "-c", logins, "study", SECRET], check=True)
    monkeypatch.delenv(USER, raising=False)
    monkeypatch.delenv(PASSWORD, raising=False)
    settings = f"cafile {certificate}", f"certfile {certificate}", f"keyfile {key}", f"password_file {logins}"
    return lambda *more: (mosquitto(*settings, *more).address, certificate)


def test_tls_with_a_client_certificate_and_a_login_from_the_environment(guarded, agents, here, monkeypatch):
    host, certificate = guarded("require_certificate true")
    monkeypatch.setenv(USER, "study")
    monkeypatch.setenv(PASSWORD, SECRET)
    with pytest.raises(stackgrid.InputError, match="broker"):
        play(broker=f"mqtts://{host}?ca={certificate}")
    address = f"mqtts://{host}?ca={certificate}&cert={certificate}&key={certificate.with_suffix('.key')}"
    agents(address)
    assert_same(play(broker=address), here)


def test_a_password_in_the_address_is_neither_printed_nor_stored(guarded, agents, cli):
    host, certificate = guarded()
    address = f"mqtts://study:{SECRET}@{host}?ca={certificate}"
    Path("game.toml").write_text(tomli_w.dumps(GAME))
    agents(address)
    ran = cli("run", "game.toml", "--broker", address, "--no-verify", "--out", "run")
    assert ran.status == 0
    assert SECRET not in ran.out + ran.err
    assert not [path for path in Path("run").rglob("*.*") if SECRET.encode() in path.read_bytes()]


@pytest.mark.parametrize(
    ("address", "fault"),
    [
        ("mqtts://study:wrong-word@{host}?ca={ca}", f"refused the login.*{PASSWORD}"),
        ("mqtts://{host}?ca={ca}", "refused the login"),
        ("mqtts://study:wrong-word@{host}", r"is not trusted.*\?ca=FILE"),
        ("study:wrong-word@{host}", "use mqtts://"),
        ("mqtts://{host}?ca=absent.pem", "absent.pem.*cannot be read"),
        ("mqtts://{host}?cafile={ca}", "unknown option 'cafile'"),
        ("{host}?ca={ca}", "need TLS"),
        ("http://study:wrong-word@{host}", "not a broker's address"),
        ("study:wrong-word@127.0.0.1:port", "not a broker's address"),
    ],
)
def test_a_refusal_names_its_cause_and_no_password(guarded, address, fault):
    host, certificate = guarded()
    with pytest.raises(stackgrid.InputError, match=fault) as refusal:
        play(broker=address.format(host=host, ca=certificate))
    assert "wrong-word" not in str(refusal.value)


def test_a_broker_that_is_not_there_is_named():
    pytest.importorskip("paho.mqtt")
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        with pytest.raises(stackgrid.InputError, match="No MQTT broker answers at"):
            play(broker=f"127.0.0.1:{closed.getsockname()[1]}")


def test_any_name_makes_one_level_of_a_topic():
    assert parse_address("127.0.0.1", "a/b #1").topic("to", "+") == "stackgrid/a%2Fb%20%231/to/%2B"
