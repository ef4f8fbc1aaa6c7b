"""Print, as JSON, all that the importable inc_proto offers to programs. It runs on any tree.

The arguments are further names to describe, each with its module.
"""

import argparse
import dataclasses
import inspect
import json
import pkgutil
import runpy
import sys
from unittest import mock

import inc_proto


def parameters(function):
    try:
        listed = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return None
    named = [each for each in listed if each.kind not in (each.VAR_POSITIONAL, each.VAR_KEYWORD)]
    return {
        "positional": [each.name for each in named if each.kind is not each.KEYWORD_ONLY],
        "named": [each.name for each in named],
        "required": [each.name for each in named if each.default is each.empty],
        "awaited": inspect.iscoroutinefunction(function),
    }


def calls():
    things = {name: getattr(inc_proto, name) for name in inc_proto.__all__}
    things |= {path: pkgutil.resolve_name(path) for path in sys.argv[1:]}
    for name, thing in list(things.items()):
        if inspect.isclass(thing) and not issubclass(thing, Exception):
            fields = dataclasses.fields(thing) if dataclasses.is_dataclass(thing) else ()
            for member in (*dir(thing), *(field.name for field in fields)):
                if not member.startswith("_"):
                    things[f"{name}.{member}"] = getattr(thing, member, None)
    return {name: parameters(thing) for name, thing in things.items()}


def bases():
    classes = filter(inspect.isclass, (getattr(inc_proto, name) for name in inc_proto.__all__))
    errors = (each for each in classes if issubclass(each, Exception))
    return {error.__name__: [base.__name__ for base in error.__mro__] for error in errors}


class Parsing(BaseException):
    """It carries a parser out of the command that was about to use it."""


def parser_for(*words):
    def stop(parser, *_):
        raise Parsing(parser)

    parse = dict.fromkeys(("parse_args", "parse_intermixed_args"), stop)
    with (
        mock.patch.multiple(argparse.ArgumentParser, **parse),
        mock.patch("sys.argv", ["inc-proto", *words]),
    ):
        try:
            runpy.run_module("inc_proto", run_name="__main__")
        except Parsing as parsing:
            return parsing.args[0]


def subcommands(parser):
    choosers = (each for each in parser._actions if isinstance(each, argparse._SubParsersAction))
    return {name: below for chooser in choosers for name, below in chooser.choices.items()}


def flags(command, parser):
    """Those of a command and of its subcommands, by the words that name each."""
    own = {
        flag: {
            "required": action.required,
            "takes_value": action.nargs != 0,
            "choices": list(action.choices or ()),
        }
        for action in parser._actions
        for flag in action.option_strings
    }
    found = {command: own}
    for name, below in subcommands(parser).items():
        # The top parser has only the commands' names, so that it need not import them.
        found |= flags(f"{command} {name}".strip(), below if command else parser_for(name))
    return found


if __name__ == "__main__":
    print(json.dumps({"calls": calls(), "bases": bases(), "flags": flags("", parser_for())}))
