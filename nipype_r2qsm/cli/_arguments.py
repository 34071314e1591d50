"""What the two commands' parsers share."""

from __future__ import annotations

import argparse
import math
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

from .. import InputError
from .._catalogue import Number, flag_name
from ..options import FLAGS, Options, why_no_effect

Container = argparse._ActionsContainer


class Parser(argparse.ArgumentParser):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.allow_abbrev = False  # or a new option could break a command that works today

    def error(self, message: str) -> NoReturn:
        self.exit(2, f"{self.prog}: error: {message} (see {self.prog} --help)\n")


@dataclass(frozen=True)
class NumberType:
    """An argument's type, for one kind of number."""

    number: Number

    def __call__(self, text: str) -> float:
        try:
            value = self.number.kind(text)
        except ValueError:
            value = math.nan
        if not self.number.admits(value):
            raise argparse.ArgumentTypeError(f"{text!r} is not {self.number}")
        return value


def positive(kind: type[int] | type[float], or_zero: bool = False) -> NumberType:
    """Return an argument type for finite numbers above 0, or from 0."""
    return NumberType(Number(kind, takes_low=or_zero))


def option(container: Container, *flags: str, **settings: Any) -> None:
    """Add an option. As in fMRIPrep, underscores may stand for its hyphens; help shows only the hyphens."""
    action = container.add_argument(*flags, **settings)
    hidden: dict[str, Any] = settings | {"dest": action.dest, "help": argparse.SUPPRESS}
    for flag in flags:
        name = flag.lstrip("-")
        if "-" in name:
            container.add_argument("--" + name.replace("-", "_"), **hidden)


def add_options(container: Container, *names: str) -> None:
    """Add the flags of these fields of ``Options``, from their rows."""
    for name in names:
        flag = FLAGS[name]
        settings: dict[str, Any] = {"help": flag.help, "nargs": flag.nargs, "metavar": flag.metavar}
        if flag.is_switch:
            settings = {"help": flag.help, "action": "store_true"}
        elif flag.number:
            settings["type"] = NumberType(flag.number)
        elif flag.is_path and flag.choices:
            settings["metavar"] = f"{{{','.join(flag.choices)},PATH}}"
        elif flag.is_path:
            settings |= {"type": Path, "metavar": flag.metavar or "PATH"}
        elif flag.choices:
            settings["choices"] = flag.choices
        if flag.repeats:
            settings["action"] = "append"
        option(container, flag_name(name), **settings)


def options_from(arguments: argparse.Namespace) -> Options:
    """Return the options that were given. On the command line, one with no effect is an error."""
    values = {name: getattr(arguments, name, None) for name in FLAGS}
    given = {name: value for name, value in values.items() if value is not None}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", UserWarning)
        options = Options(**given)

    for name in given:
        if reason := why_no_effect(options, name):
            raise InputError(reason)
    return options
