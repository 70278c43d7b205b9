"""The manual's site. Building it and reading it call nothing over the network.

Three pages are completed as they are read: the commands from their help, the API from its docstrings, and the notebook
by running it. Equations become MathML, which browsers draw without a script.
"""

import dataclasses
import inspect
import re
import sys
import tempfile
from pathlib import Path

import nbformat
import plotly.io
import typer
from docutils import nodes
from jupyter_client import AsyncKernelManager
from jupyter_client.kernelspec import KernelSpecManager
from latex2mathml.converter import convert
from nbclient import NotebookClient
from plotly.offline import get_plotlyjs
from pydantic import BaseModel
from sphinx.util import logging

import stackgrid
from stackgrid.cli import app as cli

project = html_title = "Stackgrid"
copyright = "The Stackgrid authors"
release = stackgrid.__version__

extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
source_suffix = {".md": "markdown", ".ipynb": "markdown"}
exclude_patterns = ["**/.ipynb_checkpoints", ".ipynb_checkpoints"]
myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 3
default_role = "code"  # docstrings write code between single backticks
autodoc_member_order = "bysource"
autodoc_typehints = "none"
autodoc_inherit_docstrings = False
napoleon_numpy_docstring = False
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_static_path = ["static"]
html_css_files = ["manual.css"]
html_copy_source = False
html_show_search_summary = False  # a page that is opened as a file may not fetch others
html_math_renderer = "mathml"

FIGURE = "application/vnd.plotly.v1+json"


def command_sections(group, prefix="stackgrid"):
    """Markdown for each command of a group: its usage, its help, and a table of its arguments and flags."""
    for name, command in group.commands.items():
        if hasattr(command, "commands"):
            yield from command_sections(command, f"{prefix} {name}")
            continue
        yield f"\n## `{prefix} {name}`\n\n{inspect.cleandoc(command.help)}\n\n| Argument | Meaning |\n|---|---|"
        for parameter in (parameter for parameter in command.params if not parameter.hidden):
            flags = [flag for flag in (*parameter.opts, *parameter.secondary_opts) if flag.startswith("-")]
            value = "" if getattr(parameter, "is_flag", False) else parameter.metavar or parameter.name.upper()
            usage = f"{', '.join(flags)} {value}".strip()
            meaning = re.sub(r"--[\w-]+|'\{.*\}'", r"`\g<0>`", parameter.help or "")
            default = f" Default: {parameter.default}." * (type(parameter.default) in (int, float, str))
            cells = (cell.replace("|", r"\|") for cell in (f"`{usage}`", meaning + default))
            yield f"| {' | '.join(cells)} |"


def api_heading(public):
    """The section of the API page in which a public object stands."""
    if inspect.isfunction(public):
        return "Functions"
    if not inspect.isclass(public) or public in (stackgrid.Device, stackgrid.Window, stackgrid.Traits, stackgrid.Port):
        return "Plug-ins"
    if issubclass(public, BaseException):
        return "Errors"
    if issubclass(public, stackgrid.Device):
        return "Devices"
    if ".strategies." in public.__module__:
        return "Plug-ins"
    if issubclass(public, BaseModel):
        return "Cases"
    return "Results" if hasattr(public, "save") or dataclasses.is_dataclass(public) else "Simulators"


def api_sections():
    """Markdown that documents every name of `stackgrid.__all__`."""
    sections = {title: [] for title in ("Functions", "Results", "Cases", "Devices", "Plug-ins", "Simulators", "Errors")}
    for name in sorted(stackgrid.__all__):
        public = getattr(stackgrid, name)
        title = api_heading(public)
        if inspect.isfunction(public):
            entry = f".. autofunction:: stackgrid.{name}"
        elif not inspect.isclass(public):
            entry = f".. py:data:: stackgrid.{name}\n\n   The type of a key with one value a step."
        elif title in ("Cases", "Devices", "Errors"):  # their docstrings list their keys
            entry = f".. autoclass:: stackgrid.{name}"
        elif title == "Results":
            entry = f".. autoclass:: stackgrid.{name}()\n   :members:\n   :inherited-members:"
        else:
            entry = (
                f".. autoclass:: stackgrid.{name}()\n   :members:\n   :exclude-members: model_config, model_post_init"
            )
        sections[title].append(f"```{{eval-rst}}\n{entry}\n```")
    for title, entries in sections.items():
        yield from (f"\n## {title}\n", *entries)


def executed(notebook):
    """The notebook, run in an empty folder by this Python. Its kernel listens on IPC files or on loopback."""
    with tempfile.TemporaryDirectory() as folder:
        address = {"ip": "127.0.0.1"} if sys.platform == "win32" else {"transport": "ipc", "ip": f"{folder}/kernel"}
        kernel = AsyncKernelManager(kernel_spec_manager=KernelSpecManager(kernel_dirs=[]), **address)
        client = NotebookClient(notebook, km=kernel, timeout=600, resources={"metadata": {"path": folder}})
        return client.execute(cleanup_kc=True)


def notebook_sections(text):
    """Markdown for each cell of a notebook, and for each of its outputs."""
    yield '<script src="_static/plotly.min.js"></script>\n'
    for cell in executed(nbformat.reads(text, 4)).cells:
        yield f"{cell.source}\n" if cell.cell_type == "markdown" else f"```python\n{cell.source}\n```\n"
        for output in (output for output in cell.get("outputs", ()) if output.get("name") != "stderr"):
            data = output.get("data", {})
            html = data.get("text/html")
            if FIGURE in data:
                html = plotly.io.to_html(data[FIGURE], include_plotlyjs=False, full_html=False, default_height=420)
            if html:
                yield f'```{{raw}} html\n<div class="output">{html}</div>\n```\n'
            else:
                yield f"```text\n{output.get('text') or data['text/plain']}\n```\n"


def complete_page(app, page, source):
    if page == "commands":
        source[0] += "\n".join(command_sections(typer.main.get_command(cli)))
    elif page == "api":
        source[0] += "\n".join(api_sections())
    elif app.env.doc2path(page).suffix == ".ipynb":
        source[0] = "\n".join(notebook_sections(source[0]))


def adapt_docstring(app, what, name, public, options, lines):
    """Docstrings are read as reStructuredText, in which a fenced example is an indented one."""

    def indented(match):
        return f"\n{match[1]}.. code-block:: python\n\n" + "".join(f"    {line}\n" for line in match[2].splitlines())

    lines[:] = re.sub(r"(?ms)^( *)```\w*\n(.*?)^ *```$", indented, "\n".join(lines)).split("\n")
    if what in ("attribute", "property") and lines[0]:  # or Napoleon takes the words before a colon for its type
        lines[0] = f": {lines[0]}"


def write_mathml(writer, node):
    display = "block" if isinstance(node, nodes.math_block) else "inline"
    mathml = convert(node.astext(), display=display)
    if "\\" in mathml:  # the converter passes on a command that it does not know
        logging.getLogger(__name__).warning("MathML has no form for a command in %s", node.astext(), location=node)
    writer.body.append(mathml)
    raise nodes.SkipNode


def write_plotly(app, error):
    if error is None:
        Path(app.outdir, "_static", "plotly.min.js").write_text(get_plotlyjs(), encoding="utf-8")


def setup(app):
    app.add_html_math_renderer("mathml", (write_mathml, None), (write_mathml, None))
    app.connect("source-read", complete_page)
    app.connect("autodoc-process-docstring", adapt_docstring, priority=100)
    app.connect("build-finished", write_plotly)
