"""The terminal's rendering of diagnostics. This is the only module that turns fixes into flags."""

from collections.abc import Iterable, Iterator, Sequence

import click

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.escaping import escape_shell_argument
from labrig.core.fixes import PLACEHOLDER, Fix, Option

_KEYED_OPTIONS = ("column", "set", "where", "let", "instrument", "band", "range")  # repeatable, as KEY=VALUE

# The command that helps to resolve a diagnostic that has no fixes, by its code.
_RELATED_COMMANDS = {
    "damaged-line": "labrig session verify SESSION",
    "unknown-point": "labrig session history SESSION",
    "no-log": "labrig record PROTOCOL SESSION --log NAME",
    "rig-mismatch": "labrig reduce SESSION --rig FILE",
    "missing-datum": 'labrig session amend SESSION --zero "head=… cm" --reason "…"',
    "no-readings": "labrig template PROTOCOL -o sheet.xlsx",
    "no-selected-row": "labrig inspect FILE",
    "unknown-table": "labrig inspect FILE",
    "session-not-sheet": "labrig session history SESSION",
    "template-without-protocol": "labrig list",
    "port-not-found": "labrig meter ports",
    "port-open-failed": "labrig meter ports",
    "probe-not-detectable": "labrig meter ports --bluetooth",
    "not-a-smart-probe": "labrig meter ports --bluetooth",
    "baud-rate-mismatch": "labrig meter detect PORT",
    "unitless-readings": "labrig meter detect PORT",
}


def format_error(error: InputError, source: str = "") -> str:
    """Format `error` and its alternatives. With `source`, the file of a batch that failed, add its fixes too.

    The fixes of an error that ends the command are in `format_suggested_command` instead.
    """
    prefix = "" if source in error.place else f"{source}: "
    lines = _iter_advice_lines(error.diagnostics, error.fixes if source else ())
    return "\n".join([f"Error: {prefix}{error}", *lines])


def format_warning(warning: Diagnostic, source: str = "") -> str:
    """Format `warning` with its code, its fixes and its alternatives."""
    prefix = "" if warning.message.startswith(source) else f"{source}: "
    lines = _iter_advice_lines([warning], warning.fixes)
    return "\n".join([f"Warning ({warning.code}): {prefix}{warning.message}", *lines])


def format_suggested_command(arguments: Sequence[str], fixes: Iterable[Fix]) -> str:
    """Format the user's command, `arguments`, with `fixes` applied, or return "" if none applies.

    A POSIX shell, PowerShell and cmd all parse the result alike.
    """
    options = list({_get_option_key(option): option for option in _get_supported_options(fixes)}.values())
    if not options:
        return ""
    flags = " ".join(map(_format_flag, options))
    steps = ["To go on"]
    if PLACEHOLDER in flags:
        steps.append(f"put your own values in place of {PLACEHOLDER}")
    if any(option.name == "column" for option in options):
        steps.append("check each column and unit")
    introduction = ", ".join(steps) + (", and" if steps[1:] else ",")
    words = [escape_shell_argument(word) for word in _remove_replaced_arguments(arguments, options)]
    if None in words:  # the shells disagree on how to quote one of the user's arguments
        return f"{introduction} add this to your command:\n  {flags}"
    return f"{introduction} run:\n  labrig {' '.join(map(str, words))} {flags}"


def _iter_advice_lines(diagnostics: Sequence[Diagnostic], fixes: Iterable[Fix]) -> Iterator[str]:
    if options := _get_supported_options(fixes):
        yield "  Suggested: " + " ".join(map(_format_flag, options))
    for option in _get_supported_options(*diagnostic.alternatives for diagnostic in diagnostics):
        yield f"  Option: {_format_flag(option)}"
    for command in dict.fromkeys(_RELATED_COMMANDS.get(item.code) for item in diagnostics if not item.fixes):
        if command:
            yield f"  See: {command}"


def _get_supported_options(fixes: Iterable[Fix]) -> list[Option]:
    """Return the distinct options of `fixes`, without those that the running command does not accept."""
    options = list(dict.fromkeys(fix.option for fix in fixes))
    context = click.get_current_context(silent=True)
    if context is None:
        return options
    flags = {*parameter.opts for parameter in context.command.params}
    return [option for option in options if f"--{option.name}" in flags]


def _format_flag(option: Option) -> str:
    """Format `option` for a shell. A value that cannot be quoted safely is left for the user to fill in."""
    if not option.value:
        return f"--{option.name}"
    return f"--{option.name} {escape_shell_argument(option.value) or escape_shell_argument(PLACEHOLDER)}"


def _remove_replaced_arguments(arguments: Sequence[str], options: Sequence[Option]) -> list[str]:
    """Return `arguments` without the flags and values that `options` replace."""
    replaced_keys = set(map(_get_option_key, options))
    value_flags = {f"--{option.name}" for option in options if option.value}
    retained = []
    words = iter(arguments)
    for word in words:
        flag, separator, value = word.partition("=")
        if flag not in value_flags:
            retained.append(word.rstrip("\\") or word)  # Windows completes a directory with a backslash
            continue
        if not separator:
            value = next(words, "")
        if _get_option_key(Option(flag[2:], value)) not in replaced_keys:
            retained += [flag, value]
    return retained


def _get_option_key(option: Option) -> tuple[str, ...]:
    """Return a key that is equal for two options if the later one replaces the earlier one."""
    if option.name not in _KEYED_OPTIONS:
        return (option.name,)
    partition = option.value.rpartition if option.name == "column" else option.value.partition
    name = partition("=")[0].strip()
    return option.name, option.value if name == PLACEHOLDER else name, option.value.partition(" for ")[2]
