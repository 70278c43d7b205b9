import sys

import pytest


@pytest.fixture(params=["with SCIP", "HiGHS alone"])
def either_install(request, monkeypatch):
    if request.param == "with SCIP":
        pytest.importorskip("pyscipopt")
    else:
        monkeypatch.setitem(sys.modules, "pyscipopt", None)
