"""The names, flags and JSON keys of each release, as tools/pin_release.py recorded them."""

import functools
import importlib
import inspect
import json

import pytest

from plantguard.cli import build_parser
from plantguard_hil.demo import EXAMPLE
from support import FIXTURES

RELEASES = {
    folder.name: json.loads((folder / "interface.json").read_text()) for folder in sorted(FIXTURES.glob("release-*"))
}


def pinned(kind):
    return [(release, key) for release, interface in RELEASES.items() for key in interface.get(kind, ())]


@pytest.mark.parametrize(("release", "path"), pinned("modules"))
def test_each_module_keeps_its_names_and_their_arguments(release, path):
    module = importlib.import_module(path)
    for name, released in RELEASES[release]["modules"][path].items():
        *owners, last = name.split(".")
        owner = functools.reduce(getattr, owners, module)
        if last in getattr(owner, "__dataclass_fields__", ()):
            continue
        value = getattr(owner, last)
        if released:
            signature = inspect.signature(value)
            in_order = [word.rstrip("=") for word in released if not word.startswith("*")]
            assert list(signature.parameters)[: len(in_order)] == in_order, name
            signature.bind(**{word.strip("*"): None for word in released if not word.endswith("=")})
            signature.bind(**{word.strip("*="): None for word in released})


@pytest.mark.parametrize(("release", "command"), pinned("commands"))
def test_each_command_keeps_its_flags(release, command):
    parser = build_parser()._subparsers._group_actions[0].choices[command]
    flags = {flag for action in parser._actions for flag in action.option_strings or [action.dest]}
    assert flags >= set(RELEASES[release]["commands"][command])


@pytest.mark.parametrize(("release", "command"), pinned("json"))
def test_each_result_keeps_its_keys(release, command, cli, tmp_path):
    places = {"example": EXAMPLE, "fixtures": FIXTURES, "design": FIXTURES / release / "unstable.npz", "out": tmp_path}
    _, printed, _ = cli(*(word.format(**places) for word in command.split()), "--json")
    assert set(json.loads(printed)) >= set(RELEASES[release]["json"][command])
