"""What every kind of result can do: be drawn, and be saved with its case and a copy of each plug-in."""

import platform
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from datetime import datetime
from functools import cache, reduce
from importlib.metadata import PackageNotFoundError, version
from itertools import count
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import pandas as pd

from stackgrid import __version__
from stackgrid.errors import InputError, listing, warn
from stackgrid.report.record import RunRecord, plain
from stackgrid.runs.folder import REPORT, is_run_folder, place, safe_name, write_record
from stackgrid.runs.loading import CATALOGS, resolve
from stackgrid.runs.tables import to_csv
from stackgrid.scenarios.case import Case
from stackgrid.scenarios.casefile import anchored
from stackgrid.scenarios.device import ELECTRICITY, ports_of, traits_of
from stackgrid.scenarios.plugins import FILE_REFERENCE, Catalog, Plugin

_ADDRESSES = ("broker", "scheduler")  # they may hold a password, and run folders are passed around
_LIBRARIES = (
    "highspy",
    "mesa",
    "networkx",
    "numpy",
    "pandas",
    "plotly",
    "power-grid-model",
    "pyomo",
    "pyscipopt",
    "scipy",
)

_LEADER_STRATEGY = ("leader", "strategy")


class Storable:
    """A subclass gives `kind`, `case`, `summary` and `tables`, and may give `parts` and `settings`."""

    kind: ClassVar[str]

    if TYPE_CHECKING:  # a subclass may make these fields or properties

        @property
        def case(self) -> Case: ...

        @property
        def summary(self) -> dict[str, Any]: ...

        @property
        def tables(self) -> Mapping[str, pd.DataFrame]: ...

    def save(self, folder: str | Path | None = None, *, overwrite: bool = False) -> Path:
        """Write a run folder with its report.

        Args:
            folder: A new or empty folder. The default is a fresh one under `results/`.
            overwrite: Whether an earlier run folder there may be replaced.

        Returns:
            The folder's path.
        """
        from stackgrid.report.page import first_page

        record = self._record()
        if keys := [key for key in record.about.get("fileless", ()) if key != "leader.strategy"]:
            warn(
                f"The class of {listing(keys, most=3)} has no file of its own. The run folder will open and redraw, "
                "but not replay. To keep it whole, put the class in a file and name it as FILE.py:CLASS."
            )

        def fill(empty: Path) -> None:
            write_record(record, empty)
            (empty / REPORT).write_text(first_page(record), encoding="utf-8")

        name = record.case["name"][:28] + ("" if record.kind == "run" else f"-{record.kind}")
        return place(fill, folder, overwrite, name)

    def plot(self, name: str | None = None) -> Any:
        """Return the report's figures, which a notebook displays.

        Args:
            name: One figure's name, such as `"tariff"` or `"follower MG1"`. The default is all of them.

        Returns:
            A dict of Plotly figures by name, or the one figure.
        """
        from stackgrid.report.page import plot

        return plot(self._record(), name)

    def save_figures(
        self,
        folder: str | Path,
        format: str = "svg",
        *,
        only: str | Sequence[str] = (),
        width: float = 88,
        overwrite: bool = False,
    ) -> list[Path]:
        """Write the report's figures as vector files, each with its data as CSV, and their captions.

        It needs the extra `stackgrid[figures]`, and an installed Chromium or Chrome.

        Args:
            folder: Where the files go. It is made if need be.
            format: `"svg"` or `"pdf"`.
            only: The figures to write, named as in `plot()`. The default is all of them.
            width: In mm. The default is a journal's column. The type is 8 pt at any width.
            overwrite: Whether to replace files of the same names.

        Returns:
            The paths of the figures. Nothing is written unless all of them could be drawn.
        """
        from stackgrid.report import export

        target = Path(folder).expanduser()
        if is_run_folder(target):
            raise InputError(f"{target} is a run folder, whose tables the figures' data would replace. Name another.")
        panels = export.panels_to_print(self._record(), [only] if isinstance(only, str) else only)
        named = dict(zip(_distinct_stems([panel.name for panel in panels]), panels, strict=True))
        figures = [target / f"{stem}.{format}" for stem in named]
        files = {target / f"{stem}.csv": to_csv(export.table_of(panel))[0].encode() for stem, panel in named.items()}
        captions = (f"{stem}: {panel.title}. {panel.caption}\n" for stem, panel in named.items())
        files[target / "captions.txt"] = re.sub(r" Click [^.]*\.", "", "".join(captions)).encode()
        try:
            taken = [path for path in figures if path.exists()]
            taken += [path for path, content in files.items() if path.exists() and path.read_bytes() != content]
            if taken and not overwrite:
                names = listing((path.name for path in taken), most=3)
                raise InputError(f"{target} already holds {names}. Name another folder, or use --overwrite.")
            files |= zip(figures, export.drawings(panels, format, width), strict=True)
            target.mkdir(parents=True, exist_ok=True)
            for path, content in files.items():
                path.write_bytes(content)
        except OSError as error:
            raise InputError(f"{target} cannot be written: {error.strerror}. Choose another folder.") from error
        return figures

    def _repr_html_(self) -> str:
        from stackgrid.report.notebook import result_view

        return str(result_view(self._record()))

    def _record(self) -> RunRecord:
        tables, plugins, fileless = pack(self.case)
        given: Any = getattr(self, "settings", {})
        settings = plain(given if isinstance(given, Mapping) else vars(given))
        traits = {name: traits_of(device) for name, device in self.case.leader.devices.items()}
        about = {
            "created": datetime.now().astimezone().isoformat(timespec="seconds"),
            "settings": {key: value for key, value in settings.items() if key not in _ADDRESSES},
            "versions": _versions(),
            "fileless": fileless,
            "wholesale": {
                name: plain(t.wholesale_price) for name, t in traits.items() if t.wholesale_price is not None
            },
        }
        exports = {name: plain(t.export_price) for name, t in traits.items() if t.export_price is not None}
        about |= {key: value for key, value in (("export", exports), ("ports", _ports(self.case))) if value}
        parts = {path: part._record() for path, part in getattr(self, "parts", {}).items()}
        return RunRecord(self.kind, plain(self.summary), self.tables, tables, about, parts, plugins)


def _distinct_stems(names: Sequence[str]) -> list[str]:
    """A file's name for each of `names`. No two are alike, even where a file system ignores case."""
    stems: dict[str, str] = {}
    for name in names:
        base = safe_name(name, most=80)
        stem = next(s for n in count(1) if (s := base + f"-{n}" * (n > 1)).casefold() not in stems)
        stems[stem.casefold()] = stem
    return list(stems.values())


def _ports(case: Case) -> dict[str, dict[str, dict[str, str]]]:
    """By agent, for each device that touches another carrier than electricity, the variable of each carrier's flow."""
    found: dict[str, dict[str, dict[str, str]]] = {}
    for agent, owner in case.agents.items():
        for name, device in owner.devices.items():
            if any(port.carrier != ELECTRICITY for port in ports_of(device)):
                found.setdefault(agent, {})[name] = {port.carrier: port.power for port in ports_of(device)}
    return found


@cache
def _versions() -> dict[str, str]:
    found = {"stackgrid": __version__, "python": platform.python_version()}
    for library in _LIBRARIES:
        try:
            found[library] = version(library)
        except PackageNotFoundError:
            continue
    return found


def pack(case: Case) -> tuple[dict[str, Any], dict[str, bytes], list[str]]:
    """The case's tables, the plug-in files that they refer to, and the keys of plug-ins that have no file."""
    tables, fileless = plain(case.tables()), []
    copies: dict[bytes, str] = {}
    references: dict[tuple[type, str], str | None] = {}
    for keys, plugin in _plugins(case):
        catalog = next(catalog for catalog in CATALOGS if isinstance(plugin, catalog.base))
        given = type(plugin), getattr(plugin, catalog.key)
        if given not in references:
            references[given] = _reference(*given, catalog, copies)
        reduce(dict.__getitem__, keys, tables)[catalog.key] = references[given] or type(plugin).__name__
        if references[given] is None:
            fileless.append(".".join(keys))
    return tables, {path: source for source, path in copies.items()}, fileless


def unpack(record: RunRecord) -> Case:
    """The case of a stored record. This runs the folder's plug-in files."""
    assert record.folder is not None
    tables, fileless = anchored(record.case, record.folder), list(record.about.get("fileless", ()))
    if (key := ".".join(_LEADER_STRATEGY)) in fileless:  # the prices are set, so nothing asks the strategy again
        fileless.remove(key)
        del tables["leader"]["strategy"]
    if fileless:
        raise InputError(
            f"{record.folder}: {fileless[0]} was a class with no file of its own, so the case cannot be rebuilt. "
            "Put the class in a file, name it as FILE.py:CLASS, and run again."
        )
    return resolve(tables, str(record.folder / "case.toml"))


def _plugins(case: Case) -> Iterator[tuple[tuple[str, ...], Plugin]]:
    agents: dict[tuple[str, ...], Any] = {("leader",): case.leader}
    agents |= {("followers", name): follower for name, follower in case.followers.items()}
    for keys, agent in agents.items():
        yield (*keys, "strategy"), agent.strategy
        yield from (((*keys, "devices", name), device) for name, device in agent.devices.items())


def _reference(made: type, given: str, catalog: Catalog, copies: dict[bytes, str]) -> str | None:
    """A name that finds the class anywhere, or else the path of a copy of its file, which is added to `copies`."""
    for name in (given, *catalog.built_in):
        try:
            if not FILE_REFERENCE.fullmatch(name) and catalog.find(name) is made:
                return name
        except InputError:
            continue
    module = sys.modules.get(made.__module__)
    file = getattr(module, "__file__", None)
    # Loading a copy of the main script would run the whole study again.
    if file is None or made.__module__ == "__main__" or getattr(module, made.__name__, None) is not made:
        return None
    try:
        source = getattr(module, "__source__", None) or Path(file).read_bytes()
    except OSError:
        return None
    path = copies.setdefault(source, f"plugins/{len(copies) + 1}-{safe_name(Path(file).stem)}.py")
    return f"{path}:{made.__name__}"
