"""Tables generated from data files, each between `<!-- table: NAME ARGUMENTS -->` and `<!-- end -->`."""

import re
from collections import defaultdict

from labrig.core.files import list_built_in_names
from labrig.formula.parser import parse_condition, parse_equation
from labrig.model.units import UNITS
from labrig.presentation.formatting import format_formula, format_reference_range
from labrig.protocol import includes as parts
from labrig.protocol.instrument import load_instrument
from labrig.protocol.loader import group_by_topic, load_protocol
from labrig.protocol.quantities import load_all_quantities
from labrig.reduction.comparisons import build_reference

TABLE_PATTERN = re.compile(r"^(<!-- table: ([^\n]*) -->\n).*?^<!-- end -->$", re.MULTILINE | re.DOTALL)
COMMON_SENTENCE_PATTERN = re.compile(
    r"Not tried on hardware\.|(Give your own in|The [\w' ]*accuracy must come from) a rig file\."
)


def regenerate_page(text):
    def replace_table(match):
        name, *arguments = match[2].split()
        return f"{match[1]}\n{TABLE_BUILDERS[name](*arguments)}\n\n<!-- end -->"

    return TABLE_PATTERN.sub(replace_table, text)


def build_experiments_table():
    """List the built-in protocols, for the README."""
    rows = [
        [topic if index == 0 else "", f"[{protocol.title}](docs/experiments/{name}.md)", f"`{name}`"]
        for topic, protocols in group_by_topic(
            {name: load_protocol(name) for name in list_built_in_names("protocols")}
        ).items()
        for index, (name, protocol) in enumerate(protocols.items())
    ]
    return _format_table(["Topic", "Experiment", "Protocol"], rows)


def build_readings_table(name):
    protocol = load_protocol(name)
    common = _get_common_readings(protocol)
    rows = [
        [f"`{choice_name}`", "", f"{choice.title}: {_format_names(choice.options, 'or')}", ""]
        for choice_name, choice in protocol.choices.items()
        if choice_name != "fluid"
    ]
    rows += [_build_quantity_row(item) for item in protocol.readings.values() if item.name not in common]
    others = _format_names([item for item in protocol.readings if item in common])
    measured = defaultdict(list)
    for quantity, driver in protocol.instruments.items():
        measured[driver.split(":")[0]].append(quantity)
    instruments = "; ".join(f"`{driver}` for {_format_names(names)}" for driver, names in measured.items())
    return (
        f"{_format_table(['Reading', 'Symbol', 'Meaning', 'Usual unit'], rows)}\n\n"
        f"It also takes these [common readings](../methods.md): {others}.\n\n"
        f"A reading with no ± takes the error of its [default instrument](../drivers.md): {instruments}."
    )


def build_results_table(name):
    """List the results, except those that the table of readings has."""
    protocol = load_protocol(name)
    shown = protocol.readings.keys() - _get_common_readings(protocol)
    rows = [
        _build_quantity_row(protocol.get_quantity(item), item.endswith("_i"))
        for item in _list_results(protocol)
        if item not in shown
    ]
    return _format_table(["Result", "Symbol", "Meaning", "Usual unit"], rows)


def build_fits_table(name):
    protocol, rows = load_protocol(name), []
    for key, fit in protocol.fits.items():
        quantity, formula = parse_equation(fit.model)
        symbols = _get_symbols(protocol) | {
            item: fit.parameters[item].symbol or _get_symbols(protocol).get(item, item) for item in fit.parameters
        }
        equation = format_formula(formula.inlined_formula, lambda item, symbols=symbols: symbols.get(item, item))
        rows.append(
            [
                f"`{fit.name or key}`",
                fit.title,
                f"{symbols[quantity]} = {equation}" + (", in logarithms" if fit.logarithmic else ""),
            ]
        )
    return _format_table(["Fit", "Meaning", "Law"], rows)


def build_references_table(name, shown_with=None):
    """List the references, except those on the page of the protocol `shown_with`."""
    protocol, rows, used = load_protocol(name), [], {}
    elsewhere = load_protocol(shown_with).references if shown_with else {}
    symbols = _get_symbols(protocol)
    for key, definition in protocol.references.items():
        if key in elsewhere or not definition.formula:
            continue
        for variant, case in zip([definition, *definition.variants], definition.expand_variants(), strict=True):
            if not variant.formula:
                continue
            reference = build_reference(key, case)
            conditions = list(dict.fromkeys(filter(None, [variant.when, variant.valid])))
            limits = [f"`{item}`" for item in conditions]
            if variant.ranges:
                limits.append(format_reference_range(reference, protocol))
            title = f"`{key}`: {reference.title}" if variant is definition else "or instead"
            equation = (
                f"{symbols[reference.quantity]} = {format_formula(reference.display_formula, symbols.__getitem__)}"
            )
            rows.append([title, equation, "; ".join(limits) or "all points", case.band or "not judged"])
            used |= {
                item: f"`{item}`"
                for condition in conditions
                for item in parse_condition(condition).names
                if item in symbols
            }
            used |= {item: symbols[item] for item in [*reference.display_formula.names, *reference.ranges]}
    listed_names = [*protocol.readings, *_list_results(protocol)]
    legend = "".join(
        f"\n- {shown}: {protocol.get_quantity(item).title}" for item, shown in used.items() if item not in listed_names
    )
    table = _format_table(["Reference", "Expected value, in SI", "Judged for", "Band"], rows)
    return f"{table}\n{legend}".rstrip()


def build_claims_table(name):
    definition = load_protocol(name).claims
    rows = [[f"`{key}`", claim.title, claim.needs, claim.band] for key, claim in definition.items()]
    return _format_table(["Claim", "It says that", "It needs", "Band"], rows)


def build_rules_table(name, quantity):
    """List the derivation rules of `quantity`, each with its condition."""
    protocol = load_protocol(name)
    rows = [[f"`{rule.when}`", rule.formula] for rule in protocol.derivation_rules[quantity]]
    return _format_table(["Where", protocol.get_quantity(quantity).symbol], rows)


def build_drivers_table(kind):
    """List the drivers of `kind` "wired" (with a link) or "by-eye". Omit the sentences that the page states for all."""
    rows = []
    for instrument in map(load_instrument, list_built_in_names("drivers")):
        if bool(instrument.link) == (kind == "wired"):
            names_by_spec = defaultdict(list)
            for name, channel in instrument.channels.items():
                names_by_spec[_format_channel_spec(channel)].append(name)
            channels = [
                f"{_format_names(names) if len(names) < 5 else f'`{names[0]}` to `{names[-1]}`'}: {specifications}"
                for specifications, names in names_by_spec.items()
            ]
            link = [f"`{instrument.link.format}`"] if instrument.link else []
            basis = COMMON_SENTENCE_PATTERN.sub("", instrument.basis)
            rows.append([f"`{instrument.name}`<br>{instrument.title}", *link, "<br>".join(channels), basis])
    link_header = ["Wire format"] if kind == "wired" else []
    return _format_table(["Driver", *link_header, "Channels and limits of error", "Basis"], rows)


def build_quantities_table():
    rows = [
        _build_quantity_row(item)
        for name, item in sorted(load_all_quantities().items())
        if not name.startswith(parts.SHADOWED_PREFIX)
    ]
    return _format_table(["Name", "Symbol", "Meaning", "Usual unit"], rows)


def build_units_table():
    """List the units. Quotients, such as mm/min, are summarized by a rule."""
    ratios = {
        "velocity": ("length", "time"),
        "flow": ("volume", "time"),
        "density": ("mass", "volume"),
        "mass flow": ("mass", "time"),
        "pressure gradient": ("pressure", "length"),
    }
    symbols = {
        kind: list(dict.fromkeys(item.symbol for item in table.values() if item.symbol))
        for kind, table in UNITS.items()
    }
    rows = []
    for kind, listed in symbols.items():
        if kind in ratios:
            numerator, denominator = ratios[kind]
            quotients = {f"{top}/{bottom}" for top in symbols[numerator] for bottom in symbols[denominator]}
            divisors = [
                bottom
                for bottom in symbols[denominator]
                if all(f"{top}/{bottom}" in listed for top in symbols[numerator] if "/" not in top)
            ]
            rest = [item for item in listed if item not in quotients or item.split("/")[-1] not in divisors]
            divisor_text = denominator if len(divisors) > 5 else ", ".join(divisors)
            rows.append([kind, "; ".join(filter(None, [f"any {numerator} per {divisor_text}", ", ".join(rest)]))])
        else:
            rows.append([kind, ", ".join(listed)])
    return _format_table(["Kind", "Units"], rows)


TABLE_BUILDERS = {
    "experiments": build_experiments_table,
    "readings": build_readings_table,
    "results": build_results_table,
    "fits": build_fits_table,
    "references": build_references_table,
    "claims": build_claims_table,
    "ways": build_rules_table,
    "drivers": build_drivers_table,
    "quantities": build_quantities_table,
    "units": build_units_table,
}


def _get_common_readings(protocol):
    """Return the alternative readings of the fluid, the flow and the drop, which all protocols share."""
    requested_names = [name.removesuffix("_*") for step in protocol.steps for name in step.read]
    common = set(parts.merge_includes(("pipe-flow", "pressure-drop"))["quantities"])
    return common - {
        "diameter",
        "temperature",
        "flow",
        "dp",
        *protocol.file.quantities,
        *protocol.file.own,
        *requested_names,
    }


def _list_results(protocol):
    return list(dict.fromkeys([*protocol.results, *protocol.group_results, *protocol.show]))


def _get_symbols(protocol):
    return {name: item.symbol for name, item in protocol.known_quantities.items()}


def _build_quantity_row(item, only_numbered=False):
    name, members = f"`{item.name}`", f"`{item.name}_1`, …"
    if only_numbered:
        name = members
    elif item.numbered:
        name += f", or {members}"
    return [name, item.symbol, item.title, item.unit.symbol]


def _format_channel_spec(channel):
    accuracy = [f"±({band.accuracy}) from {' to '.join(band.between)}" for band in channel.bands]
    if channel.accuracy:
        accuracy.append(f"else ±({channel.accuracy})" if accuracy else f"±({channel.accuracy})")
    specifications = [f"range {' to '.join(channel.range)}"] if channel.range else []
    if accuracy:
        specifications.append(f"accuracy {', '.join(accuracy)}")
    if channel.reading:
        specifications.append(f"reading error ±({channel.reading})")
    return re.sub(r"±\(([^+)]*)\)", r"±\1", "; ".join(specifications)) or "not given"


def _format_names(names, last="and"):
    *leading, final = (f"`{name}`" for name in names)
    return f"{', '.join(leading)} {last} {final}" if leading else final


def _format_table(header, rows):
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(" ".join(item.split()).replace("|", r"\|") for item in line) + " |" for line in lines
    )
