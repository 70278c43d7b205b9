"""The source tree as a whole."""

import re

import grimp
import networkx as nx


def test_no_modules_import_each_other_in_a_circle():
    """import-linter compares siblings, so it misses a module that imports its own package's `__init__`."""
    graph = grimp.build_graph("stackgrid", cache_dir=None)
    modules = graph.modules - {"stackgrid"}  # which loads the public names on first use
    imports = nx.DiGraph((a, b) for a in modules for b in graph.find_modules_directly_imported_by(a) & modules)
    assert "stackgrid.agents.devices.battery" in imports
    assert [circle for circle in nx.strongly_connected_components(imports) if len(circle) > 1] == []


def test_the_architecture_page_names_files_that_hold_what_it_says(pytestconfig):
    page = (pytestconfig.rootpath / "docs/architecture.md").read_text(encoding="utf-8")
    places = re.findall(r"\| `([\w/]+\.py)`[^|]*\| `(\w+)` \|", page)
    assert len(places) >= 4
    for file, name in places:
        assert re.search(rf"\b{name}\b", (pytestconfig.rootpath / file).read_text(encoding="utf-8")), (file, name)
