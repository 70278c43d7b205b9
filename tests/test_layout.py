"""The source tree as a whole."""

import grimp
import networkx as nx


def test_no_modules_import_each_other_in_a_circle():
    """import-linter compares siblings, so it misses a module that imports its own package's `__init__`."""
    graph = grimp.build_graph("stackgrid", cache_dir=None)
    modules = graph.modules - {"stackgrid"}  # which loads the public names on first use
    imports = nx.DiGraph((a, b) for a in modules for b in graph.find_modules_directly_imported_by(a) & modules)
    assert "stackgrid.agents.devices.battery" in imports
    assert [circle for circle in nx.strongly_connected_components(imports) if len(circle) > 1] == []
