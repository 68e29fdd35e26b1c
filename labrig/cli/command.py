"""Click commands with labrig's conventions: help sections and examples, exit statuses, and path expansion."""

# ruff: noqa: PTH111, PTH207 (pathlib rejects an unknown ~name and an absolute pattern)

import glob
import math
import os
import sys
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, override

import click

from labrig.cli.diagnostics import format_suggested_command
from labrig.cli.output import print_error, print_input_error
from labrig.core.diagnostics import InputError

type Callback = Callable[..., None]
type Decorator = Callable[[Callback], Callback]

INPUT_ERROR_STATUS = 2
INTERRUPTED_STATUS = 130  # click would exit with 1, which in labrig means that a check disagrees


class Option(click.Option):
    """An option that the help lists under the heading `section`."""

    def __init__(self, *args: Any, section: str = "Options", **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.section = section


class Command(click.Command):
    """A command whose callback receives a list, or None, for each repeatable parameter."""

    def __init__(self, *args: Any, examples: Sequence[str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.context_settings = {"max_content_width": 100, "show_default": True}
        self.examples = examples

    @override
    def invoke(self, ctx: click.Context) -> Any:
        for name, value in ctx.params.items():
            argument = (list(value) or None) if isinstance(value, tuple) else value
            ctx.params[name] = _expand_paths(argument) if sys.platform == "win32" else argument
        try:
            return super().invoke(ctx)
        except InputError as error:
            print_input_error(error)
            if suggestion := format_suggested_command(sys.argv[1:], error.fixes):
                print_error(f"\n{suggestion}")
            sys.exit(INPUT_ERROR_STATUS)
        except KeyboardInterrupt:
            sys.exit(INTERRUPTED_STATUS)

    @override
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {"Options": []}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for heading, records in sections.items():
            with formatter.section(heading):
                formatter.write_dl(records, col_max=24)

    @override
    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Examples"):
            for example in self.examples:
                formatter.write_text(example)


class Group(Command, click.Group):
    """A command whose subcommands are listed under the headings of `sections`."""

    def __init__(
        self, name: str, sections: Mapping[str, Sequence[Command]], description: str, examples: Sequence[str]
    ) -> None:
        commands = [*section for section in sections.values()]
        super().__init__(name, commands, help=description, examples=examples)
        self.sections = sections

    invoke = click.Group.invoke

    @override
    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for heading, commands in self.sections.items():
            with formatter.section(heading):
                formatter.write_dl([(f"{item.name:8}", item.get_short_help_str(limit=200)) for item in commands])
        super().format_options(ctx, formatter)


@dataclass(frozen=True)
class Number:
    """A parameter type for a bounded number. Unlike click's ranges, it accepts 1e5 as an int and rejects NaN."""

    number_type: type[float] = int
    minimum: float = -math.inf
    maximum: float = math.inf

    __name__ = "N"  # click uses the name of a conversion function as the default metavar

    def __call__(self, text: str) -> float:
        try:
            number = float(text)
        except ValueError:
            number = math.nan
        if self.number_type is int and not number.is_integer():
            raise click.BadParameter(f'"{text}" is not a whole number.')
        if math.isnan(number):
            raise click.BadParameter(f'"{text}" is not a number.')
        if number < self.minimum:
            raise click.BadParameter(f"it must be at least {self.minimum:,}.")
        if number > self.maximum:
            raise click.BadParameter(f"it must be at most {self.maximum:,}.")
        return self.number_type(number)


def command(name: str, *examples: str) -> Callable[[Callback], Command]:
    """Declare the command `name`. Its help is the callback's docstring, its parameters, and `examples`."""
    return click.command(name, cls=Command, examples=examples)


def option(*declarations: str, **settings: Any) -> Decorator:
    """Declare an option as `click.option` does, with the additional setting `section`."""
    return click.option(*declarations, cls=Option, **settings)


def file_option(*declarations: str, **settings: Any) -> Decorator:
    """Declare an option whose value is the path of a file."""
    return option(*declarations, type=Path, metavar="FILE", **settings)


def flag_option(*declarations: str, **settings: Any) -> Decorator:
    """Declare an option that takes no value."""
    return option(*declarations, is_flag=True, **settings)


def combine_options(*options: Decorator) -> Decorator:
    """Return one decorator that declares all of `options`, in this order."""

    def add_options(callback: Callback) -> Callback:
        for add_option in reversed(options):
            callback = add_option(callback)
        return callback

    return add_options


def _expand_paths(argument: object) -> object:
    """Expand `~`, variables and patterns in a path or a list of paths, as no Windows shell does. Text is unchanged."""
    if isinstance(argument, list) and isinstance(argument[0], Path):
        return [Path(match) for path in argument for match in _expand_glob(str(path), expand_brackets=True)]
    if isinstance(argument, Path):  # it may be an output file, in whose name brackets are legal
        matches = _expand_glob(str(argument), expand_brackets=False)
        if len(matches) == 1:
            return Path(matches[0])
    return argument


def _expand_glob(path: str, *, expand_brackets: bool) -> list[str]:
    """Return `path` if it exists literally, and otherwise the files that match it."""
    if os.path.lexists(path):
        return [path]
    if path == "~" or path.startswith(("~/", "~\\")):
        path = os.path.expanduser(path)
    path = os.path.expandvars(path)
    matches = glob.glob(path.replace("[", "[[]"), recursive=True)
    if expand_brackets and not matches:
        matches = glob.glob(path, recursive=True)
    return sorted(matches) or [path]
