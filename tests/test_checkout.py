"""Where Git has no symbolic links, as on Windows, it writes each as a text file that holds its target."""

import shutil
import subprocess
import sys

SCRIPT = """
import pathlib, stackgrid
for name in stackgrid.__all__:
    getattr(stackgrid, name)
assert stackgrid.check("dso-hydrogen")["valid"]
import stackgrid.agents, stackgrid.market, stackgrid.network, stackgrid.runs, stackgrid.scenarios
for part in stackgrid, stackgrid.agents, stackgrid.market, stackgrid.network, stackgrid.runs, stackgrid.scenarios:
    assert pathlib.Path(part.__file__).resolve().is_relative_to(pathlib.Path.cwd().resolve()), part
"""


def test_python_started_in_a_clone_without_links_imports_that_clone(pytestconfig, tmp_path):
    for name in "stackgrid", "agents", "market", "network", "runs", "scenarios":
        shutil.copytree(pytestconfig.rootpath / name, tmp_path / name, symlinks=True)
    for link in [path for path in (tmp_path / "stackgrid").iterdir() if path.is_symlink()]:
        target = link.readlink()
        link.unlink()
        link.write_text(str(target))
    subprocess.run([sys.executable, "-E", "-c", SCRIPT], cwd=tmp_path, check=True)
