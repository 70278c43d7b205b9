import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def shared():
    """Find a file among other people's test data, which the project does not hold, or skip."""
    root = Path(os.environ.get("STACKGRID_TEST_DATA", Path(__file__).parents[2] / "shared"))

    def find(name):
        if not (root / name).exists():
            pytest.skip(f"{name} is absent; point STACKGRID_TEST_DATA at the folder that holds it")
        return root / name

    return find
