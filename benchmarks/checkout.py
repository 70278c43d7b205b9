"""A script that runs on another checkout's code, so that two versions can be measured in one run."""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

HERE = Path(__file__).parents[1]

_IMPORTS = """
import json, sys, time
from stackgrid.market.game import Game
from stackgrid.runs.loading import load_case
try:
    from stackgrid.market.game import play
except ImportError:
    from stackgrid.market.loop import play
"""


def start(checkout: Path, script: str) -> subprocess.Popen[str]:
    """A process that runs `script` on the code in `checkout`. It reads lines of JSON, and answers each with one."""
    if not (checkout / "stackgrid").is_dir():
        sys.exit(f"{checkout} is not a checkout of Stackgrid.")
    command = [sys.executable, "-c", _IMPORTS + script]
    environment = os.environ | {"PYTHONPATH": str(checkout.resolve())}
    return subprocess.Popen(
        command, stdin=subprocess.PIPE, stdout=subprocess.PIPE, cwd=checkout, env=environment, text=True
    )


def ask(processes: list[subprocess.Popen[str]], question: Any) -> list[Any]:
    """Each process's answer. They work at the same moment, so that the machine treats them alike."""
    for process in processes:
        print(json.dumps(question), file=process.stdin, flush=True)
    lines = [process.stdout and process.stdout.readline() for process in processes]
    return [json.loads(line or sys.exit("A run failed.")) for line in lines]
