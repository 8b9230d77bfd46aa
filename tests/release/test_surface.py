"""Names, signatures and flags may be added to, but never removed, renamed or reordered."""

import json
from pathlib import Path

import pytest
from release import surface

RELEASES = sorted(Path(__file__).parent.glob("surface_*.json"))
POSITIONAL = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")


def breaks(before, now):
    """How a call that suited `before` could fail, or mean something else, under `now`."""
    old, new = ({name: rest for name, *rest in each} for each in (before, now))
    for name, (kind, default) in old.items():
        if name not in new:
            yield f"{name} is gone"
        elif new[name][0] != kind:
            yield f"{name} is passed in another way"
        elif default not in ("required", new[name][1]):
            yield f"{name} has another default"
    for name, (kind, default) in new.items():
        if name not in old and default == "required" and not kind.startswith("VAR"):
            yield f"{name} is new, and required"
    if [name for name in new if name in old] != [name for name in old if name in new]:
        yield "the order differs"
    first, second = ([n for n, kind, _ in each if kind in POSITIONAL] for each in (before, now))
    if second[: len(first)] != first:
        yield "the positions differ"


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_the_surface_still_holds_a_releases(release):
    before, now = json.loads(release.read_text(encoding="utf-8")), surface.surface()
    assert len(before) > 200
    assert sorted(before.keys() - now.keys()) == []
    found = {
        name: list(breaks(parameters, now[name] or []))
        for name, parameters in before.items()
        if parameters is not None
    }
    assert {name: why for name, why in found.items() if why} == {}


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda a, b=1, *, c=2, d=3: 0, True),
        (lambda a=0, b=1, e=4, *, c=2, f=5, d=3: 0, True),
        (lambda a, *, c=2, d=3: 0, False),
        (lambda x, b=1, *, c=2, d=3: 0, False),
        (lambda a, e=4, b=1, *, c=2, d=3: 0, False),
        (lambda a, b=1, *, d=3, c=2: 0, False),
        (lambda a, *, b=1, c=2, d=3: 0, False),
        (lambda a, b=9, *, c=2, d=3: 0, False),
        (lambda a, b=1, *, c=2, d=3, e: 0, False),
    ],
)
def test_only_additions_pass(changed, allowed):
    before = surface.signature(lambda a, b=1, *, c=2, d=3: 0)
    assert (not list(breaks(before, surface.signature(changed)))) == allowed
