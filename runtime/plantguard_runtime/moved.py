"""Keep released module paths importable, from one table for each package."""

import importlib
import sys
from collections.abc import Mapping
from importlib.abc import Loader, MetaPathFinder
from importlib.machinery import ModuleSpec
from types import ModuleType


class _Forwarder(MetaPathFinder, Loader):
    def __init__(self, package: str, moved: Mapping[str, str]) -> None:
        self._homes = {f"{package}.{old}": [f"{package}.{home}" for home in new.split()] for old, new in moved.items()}

    def find_spec(self, fullname: str, path: object = None, target: object = None) -> ModuleSpec | None:
        return ModuleSpec(fullname, self) if fullname in self._homes else None

    def exec_module(self, module: ModuleType) -> None:
        """A module that only moved is the new one itself. One that was split gets the names of all its parts."""
        homes = [importlib.import_module(home) for home in self._homes[module.__name__]]
        if len(homes) == 1:
            sys.modules[module.__name__] = homes[0]
        for home in reversed(homes):
            vars(module).update({name: value for name, value in vars(home).items() if not name.startswith("__")})


def keep_paths(package: str, moved: Mapping[str, str]) -> None:
    """`moved` maps each old module to the modules that hold its names, separated by spaces."""
    sys.meta_path.insert(0, _Forwarder(package, moved))
