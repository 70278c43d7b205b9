import gc
import json
import os
import warnings
from pathlib import Path
from types import SimpleNamespace

import pytest

from stackgrid.cli import main


@pytest.fixture(scope="session")
def shared():
    """Find a file among other people's test data, which the project does not hold, or skip."""
    root = Path(os.environ.get("STACKGRID_TEST_DATA", Path(__file__).parents[2] / "shared"))

    def find(name):
        if not (root / name).exists():
            pytest.skip(f"{name} is absent; point STACKGRID_TEST_DATA at the folder that holds it")
        return root / name

    return find


@pytest.fixture(scope="module")
def collects_sockets():
    """Free the sockets that a library leaves open, or a later test that counts its warnings would get theirs."""
    yield
    with warnings.catch_warnings(action="ignore", category=ResourceWarning):
        gc.collect()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Run a command line in an empty folder. Gives its `.status`, `.out`, `.err` and, with --json, its `.json`."""
    monkeypatch.chdir(tmp_path)

    def call(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        out, err = capsys.readouterr()
        parsed = json.loads(out) if "--json" in arguments and out else None
        return SimpleNamespace(status=stopped.value.code, out=out, err=err, json=parsed)

    return call
