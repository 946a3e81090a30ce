"""One set of options, from a method object and from the keywords that say the same."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypedDict

from bvarjax.core.errors import InputError
from bvarjax.inference.methods import Method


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


def merged(
    method: str | Method, keywords: Mapping[str, Any], function: Callable[..., Any]
) -> dict[str, Any]:
    """Return `function`'s keywords, with the method's name and options among them."""
    if not isinstance(method, Method):
        return {**keywords, "method": method}
    options, parameters = method.options(), inspect.signature(function).parameters
    for name in options.keys() & keywords.keys():
        usual = parameters[name].default if name in parameters else None
        if keywords[name] not in (usual, options[name]):
            raise InputError(
                f"{name}={keywords[name]!r} contradicts {method!r}. Give it only once."
            )
    return {**keywords, **options, "method": method.name}
