"""Devices and strategies, found by name, by file or through a package's entry points."""

import hashlib
import inspect
import re
import sys
from collections.abc import Mapping
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

from stackgrid.errors import InputError, hint, listing
from stackgrid.scenarios.table import Table

FILE_REFERENCE = re.compile(r"(?P<path>.+\.py)(:(?P<name>\w+))?")


class Plugin(Table):
    """A table whose class also holds its behaviour."""


@dataclass(frozen=True)
class Catalog:
    """The classes that may stand behind one key of a case: `type` for a device, `name` for a strategy."""

    kind: str
    key: str
    base: type[Plugin]
    built_in: Mapping[str, type[Plugin]]

    @property
    def group(self) -> str:
        """The entry-point group, such as `stackgrid.leader_strategy`."""
        return "stackgrid." + self.kind.replace(" ", "_")

    def make(self, given: Any, context: Any) -> Plugin:
        """The plug-in that a case describes by a name, a table, a class or an object."""
        if isinstance(given, self.base):
            return given
        table = dict(given) if isinstance(given, dict) else {self.key: given}
        if self.key not in table:
            raise ValueError(f"has no {self.key}. {hint('', self.built_in)}")
        found = self.find(table[self.key])
        if isinstance(table[self.key], type):
            table[self.key] = found.__name__
        return found.model_validate(table, context=context)

    def find(self, reference: Any) -> type[Plugin]:
        if not isinstance(reference, str):
            return self._checked(reference, repr(reference))
        if reference in self.built_in:
            return self.built_in[reference]
        if match := FILE_REFERENCE.fullmatch(reference):
            return self._from_file(Path(match["path"]), match["name"])
        installed = entry_points(group=self.group)
        if reference in installed.names:
            return self._checked(installed[reference].load(), reference)
        raise InputError(
            f"{reference!r} is no known {self.kind}. {hint(reference, [*self.built_in, *installed.names])}"
        )

    def _from_file(self, path: Path, name: str | None) -> type[Plugin]:
        module = _import(path)
        own = {
            key: value
            for key, value in inspect.getmembers(module, inspect.isclass)
            if issubclass(value, self.base) and value.__module__ == module.__name__
        }
        if name in own or (name is None and len(own) == 1):
            return own[name or next(iter(own))]
        if not own:
            raise InputError(f"{path} defines no subclass of stackgrid.{self.base.__name__}.")
        raise InputError(f"{path} defines {listing(own)}. Choose one, as in {path.name}:{next(iter(own))}.")

    def _checked(self, found: Any, reference: str) -> type[Plugin]:
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise InputError(f"{reference} is no {self.kind}: give a name or a stackgrid.{self.base.__name__}.")
        return found


def _import(path: Path) -> ModuleType:
    """Run a file as a module, once for each text that it has had."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    name = "stackgrid_plugin_" + hashlib.sha256(source).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(path)
        try:
            exec(compile(source, path, "exec"), module.__dict__)
        except Exception as error:
            del sys.modules[name]
            raise InputError(f"{path} failed on import: {type(error).__name__}: {error}") from error
    return sys.modules[name]
