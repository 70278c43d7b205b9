import pytest

from stackgrid.scenarios.horizon import Horizon
from stackgrid.scenarios.series import Source, read_profile


@pytest.fixture
def save(tmp_path):
    """Write lines or bytes to a new file."""

    def write(content, encoding="utf-8"):
        path = tmp_path / f"series{len(list(tmp_path.iterdir())) or ''}.csv"
        path.write_bytes(content if isinstance(content, bytes) else "\n".join(content).encode(encoding))
        return path

    return write


@pytest.fixture
def read(save):
    """Read a column of some lines over a local day, or over 24 steps without `day`."""

    def profile(lines, column="price", day=None, zone=None, unit=None, horizon=None, **keys):
        horizon = Horizon(**{"start": day, "timezone": zone, "steps": 0 if day else 24} | (horizon or {}))
        path = save(lines) if isinstance(lines, list | bytes) else lines
        return read_profile(Source(file=path, column=column, **keys), horizon, unit).tolist()

    return profile
