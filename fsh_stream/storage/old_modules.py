"""Modules that have moved. Pickles name them, so they can still be imported where they were."""

import sys
from importlib import import_module
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any

_MOVED = {
    "features": "model.features",
    "features.basis": "model.features.basis",
    "posterior": "model.posterior",
    "progressive": "river.progressive",
    "refit": "stream.refit",
    "refit.refitter": "stream.refit.refitter",
    "transformer": "river.transformer",
}
_HOMES = {f"fsh_stream.{old}": f"fsh_stream.{new}" for old, new in _MOVED.items()}


class _Importer:
    def find_spec(self, name: str, *_: Any) -> ModuleSpec | None:
        return ModuleSpec(name, self, is_package=True) if name in _HOMES else None  # type: ignore[arg-type]

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: ModuleType) -> None:
        home = vars(import_module(_HOMES[module.__name__]))
        vars(module).update({name: value for name, value in home.items() if not name.startswith("__")})


def install() -> None:
    sys.meta_path.append(_Importer())
