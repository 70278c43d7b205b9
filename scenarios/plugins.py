"""Devices and strategies, found by name, by file or through a package's entry points."""

import hashlib
import inspect
import re
import sys
import traceback
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from functools import lru_cache
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle
import numpy as np
from pydantic import ConfigDict, ValidationError

from stackgrid.errors import InputError, StackgridError, hint, listing
from stackgrid.scenarios.table import Table

FILE_REFERENCE = re.compile(r"(?P<path>.+\.py)(:(?P<name>\w+))?")


class Plugin(Table):
    """A table whose class also holds its behaviour."""

    model_config = ConfigDict(arbitrary_types_allowed=True)

    def __init_subclass__(cls, **settings: Any) -> None:
        super().__init_subclass__(**settings)
        if "__init__" in vars(cls):  # pydantic would call it without the case that profiles are read against
            raise TypeError(f"{cls.__name__} must not define __init__. Declare each parameter as in: step: float = 0.1")

    def _keys_given(self) -> dict[str, Any]:
        catalog = next(catalog for base, catalog in _CATALOGS.items() if isinstance(self, base))
        names = (name for name, made in catalog.built_in.items() if made is type(self) and not catalog.yields(name))
        return super()._keys_given() | {catalog.key: next(names, type(self))}

    def _is_plain(self) -> bool:
        """A strategy, or a user's device, may hold state, so a case keeps the object itself."""
        return type(self).__module__.startswith("stackgrid.agents.devices.")


_CATALOGS: dict[type[Plugin], "Catalog"] = {}


@contextmanager
def blaming(who: str, module: str) -> Iterator[None]:
    """Turn whatever a plug-in from `module` raises into an error that says who raised it, and where."""
    try:
        yield
    except StackgridError:
        raise
    except (Exception, SystemExit) as error:
        raise blame(who, module, error) from error


def blame(who: str, module: str, error: BaseException) -> StackgridError:
    if isinstance(error.__cause__, StackgridError):  # scipy's optimisers wrap what their objective raises
        return error.__cause__
    frames = list(traceback.walk_tb(error.__traceback__))
    places = [(frame.f_code.co_filename, line) for frame, line in frames if frame.f_globals.get("__name__") == module]
    what = str(error).strip().partition("\n")[0].rstrip(".")
    if isinstance(error, SyntaxError) and error.filename:
        places, what = [(error.filename, error.lineno or 1)], error.msg
    where = " at {}, line {}".format(*places[-1]) if places else ""
    advice = ". Change a copy of the array" if what.endswith("is read-only") else ""
    return InputError(f"{who} raised {type(error).__name__}{where}{': ' * bool(what)}{what}{advice}.")


@dataclass(frozen=True)
class Catalog:
    """The classes that may stand behind one key of a case: `type` for a device, `name` for a strategy."""

    kind: str
    key: str
    base: type[Plugin]
    built_in: Mapping[str, type[Plugin]]
    default: str | None = None
    """What a table without the key stands for."""
    newer: Collection[str] = ()
    """The built-in names that the first release left free. Each yields to an installed plug-in of that name."""

    def __post_init__(self) -> None:
        _CATALOGS.setdefault(self.base, self)

    @property
    def group(self) -> str:
        """The entry-point group, such as `stackgrid.leader_strategy`."""
        return "stackgrid." + self.kind.replace(" ", "_")

    def make(self, given: Any, context: Any) -> Plugin:
        """The plug-in that a case describes by a name, a table, a class or an object."""
        if isinstance(given, self.base):
            return _with_profiles_read(given, context)
        table: dict[str, Any] = {self.key: self.default} | (given if isinstance(given, dict) else {self.key: given})
        if table[self.key] is None:
            raise ValueError(f"has no {self.key}. {hint('', self.built_in)}")
        if isinstance(table[self.key], Path):
            table[self.key] = str(table[self.key].absolute())
        found = self.find(table[self.key])
        if isinstance(table[self.key], type):
            table[self.key] = found.__name__
        try:
            return found.model_validate(table, context=context)
        except (ValidationError, StackgridError):
            raise
        except Exception as error:
            raise blame(found.__name__, found.__module__, error) from error

    def find(self, reference: Any) -> type[Plugin]:
        if not isinstance(reference, str):
            return self._checked(reference, getattr(reference, "__name__", None) or repr(reference))
        if reference in self.built_in and not self.yields(reference):
            return self.built_in[reference]
        if match := FILE_REFERENCE.fullmatch(reference):
            return self._checked(self._from_file(Path(match["path"]), match["name"]), reference)
        installed = entry_points(group=self.group)
        if reference not in installed.names:
            known = hint(reference, [*self.built_in, *installed.names])
            raise InputError(f"{reference!r} is no known {self.kind}. {known} One of your own is named as FILE.py.")
        with blaming(f"The installed {self.kind} {reference}", installed[reference].module):
            return self._checked(installed[reference].load(), reference)

    def yields(self, name: str) -> bool:
        """Whether a built-in name stands for an installed plug-in instead."""
        return name in self.newer and name in _installed(self.group, tuple(sys.path))

    def _from_file(self, path: Path, name: str | None) -> Any:
        module = _import(path)
        own = {
            key: value
            for key, value in vars(module).items()
            if inspect.isclass(value) and issubclass(value, self.base) and value.__module__ == module.__name__
        }
        if name and hasattr(module, name):
            return getattr(module, name)
        if not own:
            raise InputError(f"{path} defines no subclass of stackgrid.{self.base.__name__}.")
        whole = [key for key, value in own.items() if not inspect.isabstract(value)] or list(own)
        if name is None and len(whole) == 1:
            return own[whole[0]]
        missing = f", but no {name}" if name else ""
        raise InputError(f"{path} defines {listing(whole)}{missing}. Choose one, as in {path.name}:{whole[0]}.")

    def _checked(self, found: Any, reference: str) -> type[Plugin]:
        if not (isinstance(found, type) and issubclass(found, self.base)):
            raise InputError(f"{reference} is no {self.kind}: give a name or a stackgrid.{self.base.__name__}.")
        if inspect.isabstract(found):
            raise InputError(f"{reference} must define the method {listing(sorted(found.__abstractmethods__))}.")
        return found


@lru_cache(8)
def _installed(group: str, _path: tuple[str, ...]) -> set[str]:
    """The names of a group's entry points. Reading them for each of thousands of devices would be slow."""
    return entry_points(group=group).names


def _with_profiles_read(given: Plugin, context: Any) -> Plugin:
    """An object was made before any horizon was known. One that holds profiles is copied, with a value a step."""
    held = {key: getattr(given, key) for key in type(given).model_fields}
    plain = {key: value.item() if getattr(value, "shape", None) == () else value for key, value in held.items()}
    read = type(given).model_validate(plain, context=context)
    profiles = {key: value for key, value in read if isinstance(value, np.ndarray) and value is not held[key]}
    return given.model_copy(update=profiles) if profiles else given


def _import(path: Path) -> ModuleType:
    """Run a file as a module, once for each text that it has had. `__source__` keeps that text for run folders."""
    try:
        source = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}.") from error
    name = "stackgrid_plugin_" + hashlib.sha256(bytes(path) + source).hexdigest()[:16]
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        vars(module).update(__file__=str(path), __source__=source)
        if (folder := str(path.absolute().parent)) not in sys.path:
            sys.path.append(folder)  # it may import its neighbours, as a script may; last, so that they shadow nothing
        try:
            with blaming(f"On import, {path.name}", name):
                exec(compile(source, path, "exec", dont_inherit=True), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
        cloudpickle.register_pickle_by_value(module)  # a worker could not import it
    return sys.modules[name]
