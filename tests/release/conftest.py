import shutil

import pytest

from .commands import USER


@pytest.fixture(autouse=True)
def in_a_copy_of_the_users_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(USER, tmp_path / "user", ignore=shutil.ignore_patterns("__pycache__")))
