"""Calls and commands that worked in an earlier release still do.

`stored/interface-RELEASE.json` lists that release's public arguments and flags. An argument that
ends in = had a default, and those after * were keywords only.
"""

import argparse
import importlib
import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import elvesjax

RELEASES = {
    path.stem.removeprefix("interface-"): json.loads(path.read_text())
    for path in sorted((Path(__file__).parent / "stored").glob("interface-*.json"))
}
every_release = pytest.mark.parametrize("release", RELEASES)

# Either name reaches the same argument, which tests/report/test_catalogue.py checks.
ALIASES = {("plots.write_page", "result"): "source"}


def broken_calls(name, function, arguments):
    """The ways of calling with these arguments that `function` does not take as they were meant."""
    before, _, after = arguments.partition("*")
    positional = [word.rstrip("=") for word in before.split()]
    words = [*before.split(), *after.split()]
    signature = inspect.signature(function)
    own = ["self"] if "self" in signature.parameters else []
    for kept in (words, [word for word in words if not word.endswith("=")]):
        try:
            signature.bind(*own, **dict.fromkeys(word.rstrip("=") for word in kept))
        except TypeError as error:
            yield f"{name}: {error}"
    try:
        bound = signature.bind_partial(*own, *positional).arguments
    except TypeError as error:
        yield f"{name}: {error}"
        return
    for now, then in bound.items():
        if now != ALIASES.get((name, then), then):
            yield f"{name}: {now} stands where {then} did"


@pytest.mark.parametrize(
    "function", [lambda b, a=0: 0, lambda a, c=0: 0, lambda a, b: 0, lambda a, *, b=0: 0]
)
def test_a_changed_signature_is_noticed(function):
    assert list(broken_calls("f", function, "a b="))
    assert not list(broken_calls("f", lambda a, b=0, c=0: 0, "a b="))


@every_release
def test_every_call_keeps_its_arguments(release):
    broken = []
    for name, arguments in RELEASES[release]["calls"].items():
        broken += broken_calls(name, attrgetter(name)(elvesjax), arguments)
        assert name.partition(".")[0] in elvesjax.__all__
    assert broken == []
    attrgetter(*RELEASES[release]["attributes"])(elvesjax)


@every_release
def test_every_command_keeps_its_flags_and_their_choices(release):
    for command, flags in RELEASES[release]["flags"].items():
        parser = argparse.ArgumentParser()
        importlib.import_module(f"elvesjax.cli.{command}").add_arguments(parser)
        actions = {flag: each for each in parser._actions for flag in each.option_strings}
        for flag, _, choices in (word.partition("=") for word in flags.split()):
            assert flag in actions, f"{command} {flag}"
            if choices and actions[flag].choices:
                assert set(choices.split(",")) <= set(actions[flag].choices), f"{command} {flag}"
