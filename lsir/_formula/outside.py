"""Modules and functions that a formula uses, by the names that import them."""

import importlib
from functools import reduce
from types import ModuleType
from typing import Any


def reference(value: Any) -> Any:
    """Stand in for a module or function by the name under which it can be imported."""
    if isinstance(value, ModuleType):
        return {"@": "import", "module": value.__name__, "path": []}
    if not callable(value):
        return value
    path = getattr(value, "__qualname__", getattr(value, "__name__", "")).split(".")
    for module in (getattr(value, "__module__", None), "numpy", "scipy.special"):
        found = {"@": "import", "module": module, "path": path}
        try:
            if module and resolve(found) is value:
                return found
        except (ImportError, AttributeError):
            continue
    return value


def resolve(value: Any) -> Any:
    if isinstance(value, dict) and value.get("@") == "import":
        return reduce(getattr, value["path"], importlib.import_module(value["module"]))
    return value
