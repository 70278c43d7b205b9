"""Cases and results in a notebook, and as they reopen."""

import re
import subprocess
import sys
import warnings

import pytest

import stackgrid
from stackgrid import Follower, Load
from tests.scenarios.test_in_code import retailer

NAME = "<img src=x>"
MAKERS = {
    "run": lambda case: stackgrid.run(case, method="exact"),
    "comparison": lambda case: stackgrid.compare(case, methods=["exact", "central"]),
    "sweep": lambda case: stackgrid.sweep(case, {"leader.tariff.mean": [0.2, 0.3]}, method="exact"),
    "replay": lambda case: stackgrid.island(case, at=1, hours=1, method="exact"),
    "stress": lambda case: stackgrid.stress(case, samples=4, method="exact"),
    "simulation": lambda case: stackgrid.simulate(case, days=2, method="exact"),
}


@pytest.fixture(scope="module")
def case():
    home = retailer().followers["home"]
    return retailer(name=NAME, followers={"zone": home, NAME: home}, units={"currency": NAME})


@pytest.fixture(scope="module")
def made(case, tmp_path_factory):
    """Each kind of result, and the same from its folder."""
    results = {kind: make(case) for kind, make in MAKERS.items()}
    return {kind: (r, stackgrid.open_run(r.save(tmp_path_factory.mktemp(kind)))) for kind, r in results.items()}


def test_a_case_shows_its_agents_escaped(case):
    html = case._repr_html_()
    assert "3 steps of 1 h" in html and "load, battery" in html and "0.1 to 0.4" in html
    assert "<img" not in html and "&lt;img" in html


@pytest.mark.parametrize("kind", MAKERS)
def test_a_result_shows_itself_escaped_and_names_its_figures(made, kind):
    for result in made[kind]:
        html = result._repr_html_()
        assert "<img" not in html and "&lt;img" in html and "<table" in html
        assert all(name in html for name in list(result.plot())[:1])


def test_a_run_without_an_answer_shows_why():
    result = stackgrid.run(retailer(), method="exact", set={"leader.devices.market.max_import": 0.5})
    assert result.summary["status"] == "infeasible" and "max_import" in result._repr_html_()


def test_many_followers_are_cut_short():
    case = retailer(followers={f"home{n}": Follower(devices={"demand": Load(power=n)}) for n in range(100)})
    result = stackgrid.run(case, method="fixed", verify=False)
    for html in case._repr_html_(), result._repr_html_():
        assert len(html) < 8000 and re.search("The first 12 of 10[01] rows", html)


@pytest.mark.parametrize("kind", ["run", "simulation"])
def test_part_of_a_key_picks_from_dispatch_without_a_warning(made, kind):
    with warnings.catch_warnings(action="error"):
        for result in made[kind]:
            assert "energy" in result.dispatch["zone", "battery"]


def test_reopened_studies_have_their_runs(made):
    (swept, stored), (compared, league) = made["sweep"], made["comparison"]
    assert [r.summary["leader_profit"] for r in stored.results] == swept.table["leader_profit"].tolist()
    assert [run.summary["method"] for run in league.runs.values()] == list(league.runs) == list(compared.runs)
    assert isinstance(stored, stackgrid.StoredResult) and isinstance(stored.results[0], stackgrid.Result)
    assert "table" in dir(stored)
    with pytest.raises(AttributeError, match="A stored replay has no attribute 'results'"):
        _ = made["replay"][1].results


def test_a_notebook_without_widgets_gets_no_warning_about_them():
    code = "import stackgrid; stackgrid.run"
    kernel = "import ipykernel.zmqshell as z; z.ZMQInteractiveShell.instance().config['IPKernelApp'] = Config()"
    pytest.importorskip("ipykernel")
    script = f"import sys; sys.modules['ipywidgets'] = None; from traitlets.config import Config; {kernel}; {code}"
    assert "IProgress" in run_python(script.replace(code, "import tqdm.auto"))
    assert run_python(script) == ""


def run_python(script):
    return subprocess.run([sys.executable, "-c", script], capture_output=True, text=True, check=True).stderr
