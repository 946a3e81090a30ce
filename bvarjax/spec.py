"""The base of every model, prior and covariance: frozen, printable and stored as plain data."""

import dataclasses
import inspect
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import numpy as np

from bvarjax.checks import check_known, refuse

_CLASSES: dict[str, type["Spec"]] = {}


class Spec(eqx.Module):
    """Settings that round-trip through JSON and TOML as {"name": class, field: value, ...}."""

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        _CLASSES[cls.__name__] = cls

    def to_dict(self) -> dict[str, Any]:
        fields = {item.name: _plain(getattr(self, item.name)) for item in dataclasses.fields(self)}
        return {"name": type(self).__name__, **fields}

    def __repr__(self) -> str:
        changed = (
            f"{item.name}={getattr(self, item.name)!r}"
            for place, item in enumerate(
                sorted(dataclasses.fields(self), key=lambda f: bool(f.kw_only))
            )
            if getattr(self, item.name) != item.default or (place == 0 and not item.kw_only)
        )
        return f"{type(self).__name__}({', '.join(changed)})"


def _plain(value: Any) -> Any:
    if isinstance(value, Spec):
        return value.to_dict()
    if isinstance(value, tuple):
        return [_plain(item) for item in value]
    return value.item() if isinstance(value, np.generic) else value


def as_tuple(value: Any) -> Any:
    """Freeze a list, so that the settings that hold it can be hashed."""
    if isinstance(value, list | tuple | range | np.ndarray):
        return tuple(as_tuple(item) for item in value)
    return value.item() if isinstance(value, np.generic) else value


def as_listed(value: Any) -> tuple[Any, ...]:
    """Freeze None, one value or several as a tuple."""
    frozen = as_tuple(value.to_list() if hasattr(value, "to_list") else value)
    return () if value is None else frozen if isinstance(frozen, tuple) else (frozen,)


def concrete_classes(base: type[Spec]) -> dict[str, Any]:
    return {
        name: cls
        for name, cls in _CLASSES.items()
        if issubclass(cls, base) and cls is not Spec and not inspect.isabstract(cls)
    }


def from_dict(settings: Mapping[str, Any], base: Any = Spec) -> Any:
    """Rebuild what `Spec.to_dict` described."""
    classes = concrete_classes(base)
    arguments = dict(settings)
    name = arguments.pop("name", None)
    if name is None:
        refuse("name", name, "one of " + ", ".join(classes))
    check_known(base.__name__.lower(), [name], classes)
    check_known(f"{name} key", arguments, [item.name for item in dataclasses.fields(classes[name])])
    for key, value in arguments.items():
        if isinstance(value, Mapping):
            arguments[key] = from_dict(value)
    return classes[name](**arguments)
