"""The public names: each documents its arguments, its result and an example, in Google's style."""

import ast
import doctest
import inspect
import pkgutil
import re
import subprocess
import sys
from pathlib import Path

import pytest

import stackgrid
from stackgrid.runs.storable import Storable
from stackgrid.scenarios.table import Table

PUBLIC = {name: getattr(stackgrid, name) for name in stackgrid.__all__ if name != "Profile"}
HANDED_OVER = (
    Storable,
    stackgrid.Reproduction,
    stackgrid.Market,
    stackgrid.Window,
    stackgrid.MosaikSimulator,
    Exception,
)
"""Users receive these, and never make one."""
CALLED = {n: found for n, found in PUBLIC.items() if not (inspect.isclass(found) and issubclass(found, HANDED_OVER))}
WITH_METHODS = ("Device", "FollowerStrategy", "LeaderStrategy", "Market", "RunOfDays", "Simulation", "Window")
METHODS = {
    f"{owner.__name__}.{name}": method
    for owner in (Storable, *map(PUBLIC.get, WITH_METHODS))
    for name, method in vars(owner).items()
    if inspect.isfunction(method) and not name.startswith(("_", "model_"))
}
SET_BY_STACKGRID = {"self", "type", "carried_state", "planned_state", "committed_steps", "is_look_ahead"}


def documented(found):
    """The names under `Args`, or else a class's fields that have a docstring of their own."""
    if section := re.search(r"^Args:\n((?: .*\n?)+)", inspect.getdoc(found), re.MULTILINE):
        return set(re.findall(r"^ {4}(\w+)(?: \(\w+\))?: (?!Required\.|Default:)\S", section[1], re.MULTILINE))
    return set(re.findall(r'^ {4}(\w+): .*\n {4}"""', inspect.getsource(found), re.MULTILINE))


@pytest.mark.parametrize("name", CALLED | METHODS)
def test_every_argument_and_result_is_documented(name):
    found = (CALLED | METHODS)[name]
    signature = inspect.signature(found)
    by_fields = inspect.isclass(found) and issubclass(found, Table) and found is not stackgrid.Case
    arguments = set(found.model_fields if by_fields else signature.parameters)
    assert documented(found) - SET_BY_STACKGRID == arguments - SET_BY_STACKGRID
    if name in CALLED and inspect.isfunction(found):
        assert "\nReturns:\n" in inspect.getdoc(found)


@pytest.mark.parametrize("name", CALLED)
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    text = inspect.getdoc(CALLED[name]).partition("\nExamples:\n")[2]
    example = doctest.DocTestParser().get_doctest(text, {"stackgrid": stackgrid, "__name__": name}, name, None, 0)
    assert example.examples
    assert not doctest.DocTestRunner(verbose=False).run(example).failed


def test_editors_see_every_name_and_none_shadows_a_module():
    tree = ast.parse(Path(stackgrid.__file__).read_text(encoding="utf-8"))
    imported = {alias.asname for node in ast.walk(tree) if isinstance(node, ast.ImportFrom) for alias in node.names}
    assert imported - {None} == set(stackgrid._HOMES)
    assert not {module.name for module in pkgutil.iter_modules(stackgrid.__path__)} & set(stackgrid.__all__)


def test_importing_the_package_loads_no_library():
    script = "import stackgrid, sys; assert not {'numpy', 'pydantic', 'pyomo'} & sys.modules.keys()"
    subprocess.run([sys.executable, "-c", script], cwd=Path(stackgrid.__file__).parents[1], check=True)
