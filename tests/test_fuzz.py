"""The fuzzer runs outside CI, so this keeps it in working order."""

import pytest

pytest.importorskip("resource")

from benchmarks.fuzz import TARGETS


@pytest.mark.filterwarnings("ignore::stackgrid.StackgridWarning")
@pytest.mark.parametrize("name", TARGETS)
def test_the_seeds_of_each_target_are_valid(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    seeds = TARGETS[name].seeds()
    assert seeds
    for seed in seeds if name in ("case", "set") else seeds[:1]:
        assert TARGETS[name].read(seed) is not None
