"""A program that was written against a release keeps working."""

import json

import pytest

from bvarjax.models.choices import RunOptions
from bvarjax.runtime.settings import Settings
from tests.promises.interface import describe
from tests.support import FIXTURES


def split(parameters):
    """Return those that can be given by position, and the rest."""
    star = parameters.index("*") if "*" in parameters else len(parameters)
    return parameters[:star], parameters[star + 1 :]


def breaks(old, new):
    """Return the released parameters that have moved or changed, and any new required ones."""
    (old_placed, old_named), (placed, named) = split(old), split(new)
    if "**options" in named and "**options" not in old_named:
        named += [f"{name}={getattr(Settings, name)!r}" for name in RunOptions.__annotations__]
    # The conjugate priors' hooks take an internal object, by position. It was called `setting`.
    old_placed = ["data" if name == "setting" else name for name in old_placed]
    # An argument that was required may gain a default.
    placed = [x.partition("=")[0] if x.partition("=")[0] in old_placed else x for x in placed]
    lost = [x for place, x in enumerate(old_placed) if placed[place : place + 1] != [x]]
    lost += [x for x in old_named if x not in placed + named]
    return lost + [
        x for x in placed + named if not {"=", "*"} & set(x) and x not in old_placed + old_named
    ]


@pytest.mark.parametrize(
    "release", sorted((FIXTURES / "interfaces").glob("*.json")), ids=lambda x: x.stem
)
def test_every_released_name_argument_and_flag_is_still_there(release):
    old, new = json.loads(release.read_text(encoding="utf-8")), describe()
    assert not old.keys() - new.keys()
    found = {name: breaks(listed, new[name] or []) for name, listed in old.items() if listed}
    assert not {name: lost for name, lost in found.items() if lost}


@pytest.mark.parametrize(
    "new",
    [
        ["b=1", "a", "*", "c=2"],
        ["a", "b=3", "*", "c=2"],
        ["a", "b=1"],
        ["a", "b=1", "*", "c=2", "d"],
    ],
)
def test_a_break_is_seen(new):
    assert breaks(["a", "b=1", "*", "c=2"], new)
    assert not breaks(["a", "b=1", "*", "c=2"], ["a", "b=1", "d=0", "*", "c=2"])
