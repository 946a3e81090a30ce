"""Describe the public names, arguments and flags of the bvarjax that is imported.

`python -m tests.promises.interface > tests/fixtures/interfaces/COMMIT.json` stores a release's.
"""

import inspect
import json

import typer

import bvarjax as bv
from bvarjax.cli import app


def parameters(function):
    """Return each as "name" or "name=default". Those after "*" can only be given by keyword."""
    found = []
    for item in inspect.signature(function).parameters.values():
        if item.kind is item.KEYWORD_ONLY and "*" not in found:
            found.append("*")
        name = {item.VAR_KEYWORD: "**", item.VAR_POSITIONAL: "*"}.get(item.kind, "") + item.name
        found.append(name if item.default is item.empty else f"{name}={item.default!r}")
    return found


def members(kind):
    ours = [base for base in kind.__mro__ if base.__module__.startswith("bvarjax")]
    names = {
        name for base in ours for name in [*vars(base), *vars(base).get("__annotations__", {})]
    }
    for name in sorted(name for name in names if not name.startswith("_")):
        value = getattr(kind, name, None)
        yield name, parameters(value) if callable(value) and not isinstance(value, type) else None


def describe():
    found = {}
    for module in (bv, bv.kernels, bv.datasets):
        for name in module.__all__:
            value, whole = getattr(module, name), f"{module.__name__}.{name}"
            is_error = isinstance(value, type) and issubclass(value, Exception)
            found[whole] = parameters(value) if callable(value) and not is_error else None
            if isinstance(value, type):
                found |= {f"{whole}.{member}": listed for member, listed in members(value)}
    root = typer.main.get_command(app)
    for name, command in {"": root, **root.commands}.items():
        flags = [flag for item in command.params for flag in item.opts + item.secondary_opts]
        found |= dict.fromkeys(" ".join(f"bvarjax {name} {flag}".split()) for flag in flags)
    return found


if __name__ == "__main__":
    rows = (f"{json.dumps(name)}: {json.dumps(value)}" for name, value in describe().items())
    print("{\n" + ",\n".join(rows) + "\n}")
