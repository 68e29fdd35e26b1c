"""A blank sheet for a protocol, to print or to fill in."""

import csv
import io
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

lazy import xlsxwriter

from labrig.core.escaping import escape_csv_formula
from labrig.model.quantities import split_member_name
from labrig.protocol.compiled import CompiledProtocol

_BLANK_ROW_COUNT = 12
_MAX_OPTION_LIST_LENGTH = 255  # characters, of the list that Excel offers in a cell


@dataclass(frozen=True, slots=True)
class BlankSheet:
    protocol: CompiledProtocol
    reference: str  # how the sheet names its protocol
    constants: Sequence[str]  # above the table
    columns: Sequence[str]
    remarks: Mapping[str, str]  # by name, such as "optional"
    chosen: Mapping[str, str]  # the choices that are filled in already
    hints: Sequence[str]

    def build_top_rows(self) -> list[list[str]]:
        rows = [[self.protocol.title], ["protocol", self.reference]]
        rows += [
            [name, self.chosen.get(name, ""), self._get_unit(name), self._describe(name)] for name in self.constants
        ]
        hints = ["Write one row for each point. A limit of error may follow any value or header, after a ± sign."]
        hints += [
            f"The column {name} takes one of: {', '.join(options)}."
            for name in self.columns
            if (options := self.list_options(name))
        ]
        hints += [
            f"The column {name} is {remark}."
            for name in self.columns
            if (remark := self.remarks.get(name, "")).startswith("only")
        ]
        return [*rows, [], *([hint] for hint in (*hints, *self.hints))]

    def build_headers(self) -> list[str]:
        return [f"{name} [{unit}]" if (unit := self._get_unit(name)) else name for name in self.columns]

    def list_options(self, name: str) -> list[str]:
        choice = self.protocol.choices.get(name)
        return list(choice.options) if choice else []

    def format_legend(self) -> str:
        families = dict.fromkeys(split_member_name(name)[0] for name in self.columns if name not in self.protocol.tags)
        titles = {name: self.protocol.get_quantity(name).title for name in families}
        return "; ".join(f"{name}: {title}" for name, title in titles.items() if title != name.replace("_", " "))

    def _get_unit(self, name: str) -> str:
        return "" if name in self.protocol.tags else self.protocol.get_quantity(name).unit.symbol

    def _describe(self, name: str) -> str:
        choice = self.protocol.choices.get(name)
        title = choice.title if choice else self.protocol.get_quantity(name).title
        options = "one of " + ", ".join(self.list_options(name)) if choice and name not in self.chosen else ""
        return "; ".join(
            filter(None, [title if title != name.replace("_", " ") else "", options, self.remarks.get(name)])
        )


def _write_csv(template: BlankSheet) -> bytes:
    text = io.StringIO()
    csv.writer(text).writerows(
        map(escape_csv_formula, row) for row in [*template.build_top_rows(), template.build_headers()]
    )
    return text.getvalue().encode("utf-8-sig")  # Excel needs the mark to show °C


def _write_xlsx(template: BlankSheet) -> bytes:
    data = io.BytesIO()
    with xlsxwriter.Workbook(data, {"in_memory": True}) as book:
        sheet = book.add_worksheet("Readings")
        top = template.build_top_rows()
        headers = template.build_headers()
        centred = {"valign": "vcenter"}
        box_format = book.add_format({"border": 1} | centred)
        plain_format = book.add_format(centred)
        hint_format = book.add_format({"italic": True, "font_color": "#555555"} | centred)
        header_format = book.add_format({"bold": True, "border": 1, "bg_color": "#E7ECF2", "text_wrap": True} | centred)
        text_format = book.add_format({"border": 1, "num_format": "@"} | centred)  # or 1:21 would become 81 minutes
        for row, cells in enumerate(top):
            sheet.set_row(row, 22 if len(cells) > 1 else None)
            for column, text in enumerate(cells):
                if text:
                    sheet.write_string(
                        row, column, text, hint_format if column == 3 or len(cells) == 1 else plain_format
                    )
                elif column == 1:
                    sheet.write_blank(row, column, None, box_format)
        sheet.set_row(0, 26)
        sheet.write_string(0, 0, top[0][0], book.add_format({"bold": True, "font_size": 14}))
        for column, (name, header) in enumerate(zip(template.columns, headers, strict=True)):
            sheet.set_column(column, column, 28 if name == "note" else max(len(header) + 2, 18 if column < 2 else 11))
            sheet.write_string(len(top), column, header, header_format)
            for row in range(len(top) + 1, len(top) + 1 + _BLANK_ROW_COUNT):
                sheet.set_row(row, 22)
                sheet.write_blank(
                    row, column, None, text_format if name in ("time", *template.protocol.tags) else box_format
                )
        cell_ranges = {name: (row, 1, row, 1) for row, name in enumerate(template.constants, 2)}
        cell_ranges |= {
            name: (len(top) + 1, index, len(top) + _BLANK_ROW_COUNT, index)
            for index, name in enumerate(template.columns)
        }
        for name, corners in cell_ranges.items():
            if 0 < len(",".join(options := template.list_options(name))) <= _MAX_OPTION_LIST_LENGTH:
                sheet.data_validation(*corners, {"validate": "list", "source": options, "show_error": False})
        sheet.set_paper(9)  # A4
        sheet.set_landscape()
        sheet.fit_to_pages(1, 1)
        sheet.set_footer("&L " + template.format_legend()[:120].replace("&", "&&"))
    return data.getvalue()


WRITERS = {".csv": _write_csv, ".xlsx": _write_xlsx}
