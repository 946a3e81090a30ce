"""One set of options, from a method object and from the keywords that say the same."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

from bvarjax.core.errors import InputError
from bvarjax.inference.methods import Method

# The counts that `fit` takes by default.
COUNTS: dict[str, Any] = {"draws": None, "warmup": 1000, "chains": 2, "thin": 1, "seed": 0}


class RunOptions(TypedDict, total=False):
    """The further keywords of `fit`. It describes the first six, and the methods the rest."""

    dtype: Any
    path_thin: int | None
    rounding: bool | None
    padding: bool | None
    memory_gb: float | None
    checkpoint_seconds: float
    until: str | None
    max_seconds: float | None
    sampler: str
    init: str
    chain_method: str
    superchains: int | None
    starts: int | None
    tolerance: float
    max_iterations: int


def defaults_of(function: Callable[..., Any]) -> dict[str, Any]:
    return {name: x.default for name, x in inspect.signature(function).parameters.items()}


def merged(
    method: str | Method, keywords: Mapping[str, Any], usual: Mapping[str, Any]
) -> dict[str, Any]:
    """Add the method's name and options to keywords, which give way where they are `usual`."""
    if not isinstance(method, Method):
        return {**keywords, "method": method}
    options = method.options()
    for name in options.keys() & keywords.keys():
        if keywords[name] not in (usual.get(name), options[name]):
            raise InputError(
                f"{name}={keywords[name]!r} contradicts {method!r}. Give it only once."
            )
    return {**keywords, **options, "method": method.name}
