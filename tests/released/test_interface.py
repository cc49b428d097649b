"""Every public name, argument and command flag of a release is still here.

Run as a script with a release first on the path, this prints that release's interface.
"""

import argparse
import importlib
import inspect
import json
from pathlib import Path

import pytest

from robustm.cli._parser import build_parser

MODULES = ["", ".losses", ".theory", ".simulation", ".sklearn", ".cli", ".exceptions"]
RELEASES = sorted(Path(__file__).parent.glob("interface_*.json"))


def is_ours(thing):
    return getattr(thing, "__module__", "").startswith("robustm")


def arguments(thing):
    """Map each argument to its position, if it has one, and to whether it is required."""
    is_error = inspect.isclass(thing) and issubclass(thing, Exception)
    if is_error or not (callable(thing) and is_ours(thing)):
        return {}
    return {
        name: [None if x.kind is x.KEYWORD_ONLY else position, x.default is x.empty]
        for position, (name, x) in enumerate(inspect.signature(thing).parameters.items())
        if x.kind is not x.VAR_POSITIONAL
    }


def names():
    found = {}
    for module in (importlib.import_module(f"robustm{each}") for each in MODULES):
        public = getattr(module, "__all__", [x for x in dir(module) if is_ours(getattr(module, x))])
        for name in public:
            thing = getattr(module, name)
            found[f"{module.__name__}.{name}"] = arguments(thing)
            if inspect.isclass(thing):
                members = {x for base in thing.__mro__ if is_ours(base) for x in vars(base)}
                members |= set(getattr(thing, "__dataclass_fields__", ()))
                for member in sorted(x for x in members if not x.startswith("_")):
                    found[f"{name}.{member}"] = arguments(getattr(thing, member, None))
    return found


def flags(parser, prefix="robustm"):
    """Map each flag of each command to its choices."""
    found = {}
    for action in parser._actions:
        if isinstance(action, argparse._SubParsersAction):
            for name, command in action.choices.items():
                found |= flags(command, f"{prefix} {name}")
        for flag in action.option_strings:
            found[f"{prefix} {flag}"] = sorted(map(str, action.choices or []))
    return found


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_names_and_arguments(release):
    today = names()
    for name, released in json.loads(release.read_text())["names"].items():
        assert name in today
        for argument, (position, required) in released.items():
            now = today[name].get(argument)
            assert now is not None, (name, argument)
            assert position in (None, now[0]), (name, argument)
            assert required or not now[1], (name, argument)
        assert not [x for x, (_, required) in today[name].items() if required and x not in released]


@pytest.mark.parametrize("release", RELEASES, ids=lambda path: path.stem)
def test_flags(release):
    today = flags(build_parser())
    for flag, choices in json.loads(release.read_text())["flags"].items():
        assert flag in today
        assert set(choices) <= set(today[flag]) or not today[flag], flag


if __name__ == "__main__":
    print(json.dumps({"names": names(), "flags": flags(build_parser())}))
