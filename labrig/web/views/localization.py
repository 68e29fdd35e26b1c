"""Localization of the page's views, and the page's rendering of diagnostics."""

from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import Any

from labrig.core.diagnostics import Diagnostic, InputError
from labrig.core.messages import Message, join_messages, translate
from labrig.protocol.compiled import CompiledProtocol

type View = dict[str, Any]  # plain data whose messages can still be translated

_ROW_SELECTION_HINT = Message("Select rows in the grid to leave them out or to put them back.")
_RANGE_SELECTION_HINT = Message("Drag over the plot to take a part, or tick “Each steady stretch is a point”.")
_TABLE_SELECTION_HINT = Message("Tick the tables that you want above the grid.")
# The control that applies a fix, by the name of the fix's option.
_CONTROL_HINTS = {
    "column": Message("Press the column's header, and say what it is."),
    "set": Message("Give it as a value on this page."),
    "let": Message("Write a formula on this page."),
    "protocol": Message("Choose the experiment at the top of this page."),
    "table": _TABLE_SELECTION_HINT,
    "sheet": _TABLE_SELECTION_HINT,
    "across": Message("Tick or clear “Points run across” above the grid."),
    "rows": _ROW_SELECTION_HINT,
    "where": _ROW_SELECTION_HINT,
    "steady": _RANGE_SELECTION_HINT,
    "from": _RANGE_SELECTION_HINT,
    "to": _RANGE_SELECTION_HINT,
    "decimal": Message("Choose the decimal mark under “More settings”."),
    "encoding": Message("Choose the encoding under “More settings”."),
    "ask": Message("A balance or a Modbus meter has to be asked: tick “Also send requests”."),
}


class UntranslatedView(dict[str, Any]):
    """A part of a view that contains no messages, and that `localize_view` skips."""


def localize_view(
    view: Any, language: str, protocol: CompiledProtocol | None = None, *, has_controls: bool = False
) -> Any:
    """Translate each Message, Identifier, Diagnostic and InputError in the dicts and lists of `view`.

    Tuples are skipped, so that the numbers of a long session are not traversed. `has_controls` is for a screen on
    which the user can apply fixes: a diagnostic then names the control for each of its fixes.
    """
    extra_translations = protocol.translations.get(language) if protocol else None

    def translate_node(node: Any) -> Any:
        match node:
            case str():
                return translate(node, language, extra_translations)
            case Diagnostic() | InputError():
                return translate_node(add_control_hints(node.message, node) if has_controls else node.message)
            case dict() if not isinstance(node, UntranslatedView):
                return {key: translate_node(value) for key, value in node.items()}
            case list():
                return [translate_node(item) for item in node]
        return node

    return translate_node(view)


def add_control_hints(text: str, problem: Diagnostic | InputError) -> Message:
    """Append to `text` one sentence for each control that applies a fix or an alternative of `problem`."""
    diagnostics = problem.diagnostics if isinstance(problem, InputError) else [problem]
    fixes = [*((*diagnostic.fixes, *diagnostic.alternatives)) for diagnostic in diagnostics]
    hints = dict.fromkeys(_CONTROL_HINTS.get(fix.option.name) for fix in fixes)
    return join_messages(filter(None, [text, *hints]), " ")


def omit_file(diagnostics: Iterable[Diagnostic], path: Path) -> list[Diagnostic]:
    """Remove `path` from the locations of `diagnostics`, for a screen that already shows that file."""
    return [
        replace(diagnostic, location=replace(diagnostic.location, file=""))
        if diagnostic.location.file == str(path)
        else diagnostic
        for diagnostic in diagnostics
    ]
