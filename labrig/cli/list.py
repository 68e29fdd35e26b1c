"""`labrig list` names the built-in protocols, drivers, references, quantities or functions, or shows one in full."""

from collections.abc import Callable, Iterator
from inspect import getdoc, signature
from typing import NamedTuple

import click

from labrig.cli.command import command
from labrig.cli.output import get_terminal_width, print_lines, print_paragraph, print_section, wrap_text
from labrig.core.diagnostics import InputError, format_name_suggestion
lazy from labrig.core.files import list_built_in_names, locate_data_file
lazy from labrig.formula.tree import load_physics_functions
lazy from labrig.presentation.formatting import format_formula, format_reference_range
lazy from labrig.protocol.instrument import Channel, load_instrument
lazy from labrig.protocol.loader import group_by_topic, load_protocol
lazy from labrig.protocol.quantities import load_all_quantities
lazy from labrig.reduction.comparisons import get_claim_band, get_references

_LARGE_TOPICS = ("quantities", "functions")
_MAX_TITLED_ITEM_COUNT = 25  # more items of a large topic are listed without their titles


class CatalogueItem(NamedTuple):
    heading: str
    name: str
    title: str
    details: list[str]

    def has_name(self, query: str) -> bool:
        return query.casefold() == self.name.casefold()

    def has_keyword(self, query: str) -> bool:
        return query.casefold() in f"{self.name} {self.title}".casefold()


@command("list", "labrig list", "labrig list weir", "labrig list drivers testo-512", "labrig list quantities pressure")
@click.argument("topic", default="", help="protocols (the default), drivers, references, quantities or functions.")
@click.argument("query", default="", metavar="[NAME]", help="An item to show in full, or a word to look for.")
def list_items(topic: str, query: str) -> None:
    """Show the built-in protocols, drivers, published fits, quantities or functions."""
    if topic not in (*_ITEM_LOADERS, "") and not query:  # a single argument is searched for in every topic
        topic, query = _find_topic(topic), topic
    selected_topic = topic or "protocols"
    if selected_topic not in _ITEM_LOADERS:
        remedy = format_name_suggestion(topic, _ITEM_LOADERS)
        raise InputError("unknown-topic", f'there is no list of "{topic}".', remedy)
    items = list(_ITEM_LOADERS[selected_topic]())
    matches = sorted((item for item in items if item.has_keyword(query)), key=lambda item: not item.has_name(query))
    if not matches:
        remedy = format_name_suggestion(query, [item.name for item in items])
        raise InputError("unknown-item", f'"{query}" is not among the built-in {selected_topic}.', remedy)
    best_match, *other_matches = matches
    if best_match.has_name(query) or not other_matches:
        print_paragraph(": ".join(filter(None, [best_match.name, best_match.title])))
        print_lines(*(wrap_text(line, "  ", "    ") for line in best_match.details))
        if other_matches:
            print_section(f'Others with "{query}"', [", ".join(item.name for item in other_matches)])
        return
    with_titles = selected_topic not in _LARGE_TOPICS or len(matches) <= _MAX_TITLED_ITEM_COUNT
    _print_item_names(matches, with_titles=with_titles)
    print_paragraph(f"To see one in full: labrig list {selected_topic} {best_match.name}")
    if not topic:
        print_paragraph("To see more: labrig list drivers, references, quantities or functions")


def _find_topic(query: str) -> str:
    """Return the first topic with an item that is named `query`, or else with one that contains it."""
    items = [(topic, item) for topic, load_items in _ITEM_LOADERS.items() for item in load_items()]
    for is_match in (CatalogueItem.has_name, CatalogueItem.has_keyword):
        for topic, item in items:
            if is_match(item, query):
                return topic
    remedy = format_name_suggestion(query, [*_ITEM_LOADERS, *(item.name for _, item in items)])
    raise InputError("unknown-item", f'nothing that is built in is called "{query}".', remedy)


def _print_item_names(items: list[CatalogueItem], *, with_titles: bool) -> None:
    sections: dict[str, dict[str, str]] = {}
    for item in items:
        sections.setdefault(item.heading, {})[item.name] = item.title
    formatter = click.HelpFormatter(width=get_terminal_width())
    if with_titles:
        for heading, titles in sections.items():
            with formatter.section(heading):
                formatter.write_dl(list(titles.items()))
    else:
        minor_headings = [heading for heading, titles in sections.items() if len(titles) == 1 or heading == "other"]
        sections["other"] = {**sections.pop(heading) for heading in minor_headings}
        formatter.write_dl([(heading, ", ".join(sorted(titles))) for heading, titles in sections.items() if titles])
    print_lines(formatter.getvalue())


def _iter_protocols() -> Iterator[CatalogueItem]:
    protocols_by_topic = group_by_topic({name: load_protocol(name) for name in list_built_in_names("protocols")})
    for topic, protocols in protocols_by_topic.items():
        for name, protocol in protocols.items():
            facts = {
                "Can read": protocol.readings,
                "Chief results": protocol.show,
                "Choices": [f"{name} ({' or '.join(choice.options)})" for name, choice in protocol.choices.items()],
                "Checks against": [*protocol.references, *protocol.claims],
                "Instruments": dict.fromkeys(driver.partition(":")[0] for driver in protocol.instruments.values()),
            }
            details = [f"{label}: {', '.join(names)}" for label, names in facts.items() if names]
            yield CatalogueItem(topic, name, protocol.title, [protocol.aim, *details, _format_path(name, "protocols")])


def _iter_drivers() -> Iterator[CatalogueItem]:
    instruments = map(load_instrument, list_built_in_names("drivers"))
    for instrument in sorted(instruments, key=lambda instrument: not instrument.link):
        channels = [
            f"{name} [{channel.unit}]: {_describe_channel(channel)}" for name, channel in instrument.channels.items()
        ]
        heading = "Read by the computer (none is yet tried on hardware)" if instrument.link else "Read by eye"
        details = [instrument.basis, *channels, _format_path(instrument.name, "drivers")]
        yield CatalogueItem(heading, instrument.name, instrument.title, details)


def _describe_channel(channel: Channel) -> str:
    accuracies = [f"{band.accuracy} from {' to '.join(band.between)}" for band in channel.bands]
    if channel.accuracy:
        accuracies.append(f"else {channel.accuracy}" if accuracies else channel.accuracy)
    specs = {
        "range": " to ".join(channel.range or ()),
        "accuracy": ", ".join(accuracies),
        "reading error": channel.reading,
    }
    return "; ".join(f"{key} {spec}" for key, spec in specs.items() if spec) or "no figures; give them in a rig file"


def _format_path(name: str, topic: str) -> str:
    return f"The path of your own file works in place of the name. This one is {locate_data_file(name, topic)}"


def _iter_references() -> Iterator[CatalogueItem]:
    protocols = [load_protocol(name) for name in list_built_in_names("protocols")]
    references = {item.name: (item, protocol) for protocol in protocols for item in get_references(protocol)}
    for name, (reference, protocol) in references.items():
        symbols = {name: quantity.symbol for name, quantity in protocol.known_quantities.items()}
        formula = format_formula(reference.display_formula, symbols.__getitem__)
        details = [f"{protocol.get_quantity(reference.quantity).symbol} = {formula}"]
        if reference.band:
            details += [f"For {format_reference_range(reference, protocol)}.", _format_band(name, reference.band)]
        else:
            details.append("It is not judged.")
        yield CatalogueItem("Laws", name, reference.title, details)
    protocols_by_claim = {name: protocol for protocol in protocols for name in protocol.claims}
    for name, protocol in protocols_by_claim.items():
        claim = protocol.claims[name]
        details = [f"It needs {claim.needs}.", _format_band(name, get_claim_band(protocol, name))]
        yield CatalogueItem("Claims", name, claim.title, details)


def _format_band(name: str, band: float) -> str:
    return f'The band of {100 * band:g} % is labrig\'s own. Change it with --band "{name}=15 %".'


def _iter_quantities() -> Iterator[CatalogueItem]:
    for name, quantity in load_all_quantities().items():
        details = [f"Symbol: {quantity.symbol}", f"Usual unit: {quantity.unit.symbol or 'none'}"]
        if quantity.numbered:
            details.append(f"May be numbered: {name}_1, {name}_2, …")
        heading = quantity.dimension if quantity.dimension.replace(" ", "").isalpha() else "other"
        yield CatalogueItem(heading, name, quantity.title, details)


def _iter_functions() -> Iterator[CatalogueItem]:
    for name, function in load_physics_functions().items():
        summary, equation, parameters, *notes, _ = (getdoc(function) or "").removeprefix("Compute ").split("\n\n")
        details = [f"{name}({', '.join(signature(function).parameters)})", equation.strip(), *parameters.splitlines()]
        details += [" ".join(note.split()) for note in notes]
        yield CatalogueItem(function.__module__.rpartition(".")[2].replace("_", " "), name, summary, details)


_ITEM_LOADERS: dict[str, Callable[[], Iterator[CatalogueItem]]] = {
    "protocols": _iter_protocols,
    "drivers": _iter_drivers,
    "references": _iter_references,
    "quantities": _iter_quantities,
    "functions": _iter_functions,
}
