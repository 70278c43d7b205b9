import os
import shutil
import socket
import subprocess
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, closing

import pytest

import stackgrid
from tests.market.transports.games import GAME, play


@pytest.fixture(scope="session")
def here():
    """The game, played in this process."""
    return play()


def program(name):
    found = shutil.which(name, path=os.pathsep.join([os.environ.get("PATH", ""), "/usr/sbin", "/usr/local/sbin"]))
    return found or pytest.skip(f"{name} is not installed")


class Mosquitto:
    """A real broker on loopback."""

    def __init__(self, folder, *settings):
        pytest.importorskip("paho.mqtt")
        with socket.create_server(("127.0.0.1", 0)) as free:
            self.port = free.getsockname()[1]
        self.address, self._file = f"127.0.0.1:{self.port}", folder / f"mosquitto-{self.port}.conf"
        lines = [f"listener {self.port} 127.0.0.1", "user root"]
        self._file.write_text("\n".join([*lines, *(settings or ["allow_anonymous true"])]) + "\n")
        self.start()

    def start(self):
        self._process = subprocess.Popen([program("mosquitto"), "-c", self._file], stderr=subprocess.DEVNULL)
        while self._process.poll() is None:
            with socket.socket() as probe:
                if probe.connect_ex(("127.0.0.1", self.port)) == 0:
                    return
            time.sleep(0.02)
        pytest.fail("Mosquitto did not start")

    def close(self):
        self._process.kill()
        self._process.wait()


@pytest.fixture
def mosquitto(tmp_path):
    with ExitStack() as stack:
        yield lambda *settings: stack.enter_context(closing(Mosquitto(tmp_path, *settings)))


@pytest.fixture
def broker(mosquitto):
    return mosquitto().address


@pytest.fixture
def agents():
    """Start followers of a game on threads, and give the future of each one's end."""
    from stackgrid.agents.messages import Farewell
    from stackgrid.market.transports.broker import Incoming
    from stackgrid.market.transports.mqtt import RemoteFollower

    started = []

    def start(broker, game=GAME, names=None, after=0.0, private=False):
        case = stackgrid.load_case(game)
        followers = [RemoteFollower(case, name, broker, private) for name in names or case.followers]
        started.extend(followers)
        return [threads.submit(lambda one=one: time.sleep(after) or one.play()) for one in followers]

    with ThreadPoolExecutor(12) as threads:
        yield start
        for follower in started:  # so that a failed test leaves none waiting
            follower._session = "over"
            follower._inbox.put(Incoming("", {"session": "over"}, Farewell(0, ())))
