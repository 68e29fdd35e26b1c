"""Percent formats, hidden and struck-through content, durations and brackets, in every format that has them."""

import openpyxl
import pytest
import xlsxwriter
import xlwt
from odf import style, table, text
from odf.opendocument import OpenDocumentSpreadsheet
from openpyxl.cell.rich_text import CellRichText, TextBlock
from openpyxl.cell.text import InlineFont

from labrig.importers.reading import read_sheet
from labrig.model.values import parse_value
from tests.assertions import expect_error

TOP = [["protocol", "constant-head"], ["diameter", "25 mm"], ["head [cm]", "volume [L]", "time [s]"]]
BODY = [[60, 5, 30], [50, 5, 33], [40, 5, 37]]


def mark_struck(value):
    return ("struck", value)


def iterate_cells(rows):
    """A cell is a value or (format, value). The value of the format "corrected" is (struck text, plain text)."""
    for row, cells in enumerate(rows):
        for column, cell in enumerate(cells):
            if cell != "":
                yield row, column, *(cell if isinstance(cell, tuple) else ("General", cell))


def write_xlsx(path, rows, hidden_rows=(), flat_rows=(), hidden_columns=(), merges=(), hidden_sheet=False):
    with xlsxwriter.Workbook(path) as book:
        sheet, strike = book.add_worksheet("a"), book.add_format({"font_strikeout": True})
        for top, bottom, column in merges:
            sheet.merge_range(top, column, bottom, column, "")
        for row, column, kind, value in iterate_cells(rows):
            if kind == "corrected":
                sheet.write_rich_string(row, column, strike, *value)
            else:
                sheet.write(row, column, value, strike if kind == "struck" else book.add_format({"num_format": kind}))
        for row in hidden_rows:
            sheet.set_row(row, options={"hidden": True})
        for row in flat_rows:
            sheet.set_row(row, 0)
        for column in hidden_columns:
            sheet.set_column(column, column, options={"hidden": True})
        if hidden_sheet:
            book.add_worksheet("old").hide()


def write_xlsm(path, rows, hidden_rows=(), flat_rows=(), hidden_columns=(), merges=(), hidden_sheet=False):
    book = openpyxl.Workbook()
    sheet = book.active
    for row, column, kind, value in iterate_cells(rows):
        cell = sheet.cell(row + 1, column + 1)
        if kind == "corrected":
            cell.value = CellRichText(TextBlock(InlineFont(strike=True), value[0]), value[1])
        elif kind == "struck":
            cell.value, cell.font = value, openpyxl.styles.Font(strike=True)
        else:
            cell.value, cell.number_format = value, kind
    for top, bottom, column in merges:
        sheet.merge_cells(None, top + 1, column + 1, bottom + 1, column + 1)
    for row in hidden_rows:
        sheet.row_dimensions[row + 1].hidden = True
    for row in flat_rows:
        sheet.row_dimensions[row + 1].height = 0.25  # openpyxl does not write a height of 0
    for column in hidden_columns:
        sheet.column_dimensions["ABCDE"[column]].hidden = True
    if hidden_sheet:
        book.create_sheet("old").sheet_state = "veryHidden"
    book.save(path)


def write_xls(path, rows, hidden_rows=(), flat_rows=(), hidden_columns=(), merges=(), hidden_sheet=False):
    book = xlwt.Workbook()
    sheet, strike = book.add_sheet("a", cell_overwrite_ok=True), xlwt.easyxf("font: struck_out on")
    for top, bottom, column in merges:
        sheet.merge(top, bottom, column, column)
    for row, column, kind, value in iterate_cells(rows):
        if kind == "corrected":
            sheet.write_rich_text(row, column, [(value[0], strike.font), (value[1], xlwt.Font())])
        else:
            sheet.write(row, column, value, strike if kind == "struck" else xlwt.easyxf(num_format_str=kind))
    for row in hidden_rows:
        sheet.row(row).hidden = True
    for row in flat_rows:
        sheet.row(row).height = 0
    for column in hidden_columns:
        sheet.col(column).hidden = True
    if hidden_sheet:
        book.add_sheet("old").visibility = 1
    book.save(str(path))


def create_ods_cell(kind, value):
    if kind == "corrected":
        cell, paragraph = table.TableCell(valuetype="string"), text.P()
        paragraph.addElement(text.Span(stylename="run", text=value[0]))
        paragraph.addText(value[1])
    elif ":" in kind:
        minutes, seconds = divmod(round(value * 86400), 60)
        cell = table.TableCell(valuetype="time", timevalue=f"PT{minutes // 60:02}H{minutes % 60:02}M{seconds:02}S")
        paragraph = text.P(text="time")
    else:
        number = {"valuetype": "percentage" if "%" in kind else "float", "value": value}
        cell, paragraph = (
            table.TableCell(**({"valuetype": "string"} if isinstance(value, str) else number)),
            text.P(text=str(value)),
        )
    if kind == "struck":
        cell.setAttribute("stylename", "child")
    cell.addElement(paragraph)
    return cell


def write_ods(path, rows, hidden_rows=(), flat_rows=(), hidden_columns=(), merges=(), hidden_sheet=False):
    book, sheet = OpenDocumentSpreadsheet(), table.Table(name="a")
    for container, name, family, properties in [
        (book.styles, "parent", "table-cell", style.TextProperties(textlinethroughstyle="solid")),
        (book.automaticstyles, "run", "text", style.TextProperties(textlinethroughstyle="solid")),
        (book.automaticstyles, "flat", "table-row", style.TableRowProperties(rowheight="0cm")),
        (book.automaticstyles, "hidden", "table", style.TableProperties(display="false")),
    ]:
        container.addElement(element := style.Style(name=name, family=family))
        element.addElement(properties)
    book.automaticstyles.addElement(style.Style(name="child", family="table-cell", parentstylename="parent"))
    for column in range(5):
        sheet.addElement(table.TableColumn(visibility="collapse" if column in hidden_columns else "visible"))
    cells = {(row, column): create_ods_cell(kind, value) for row, column, kind, value in iterate_cells(rows)}
    for top, bottom, column in merges:
        cells[top, column].setAttribute("numberrowsspanned", bottom - top + 1)
    for index in range(len(rows)):
        sheet.addElement(row := table.TableRow(visibility="filter" if index in hidden_rows else "visible"))
        if index in flat_rows:
            row.setAttribute("stylename", "flat")
        for column in range(5):
            row.addElement(cells.get((index, column), table.TableCell()))
    book.spreadsheet.addElement(sheet)
    if hidden_sheet:
        book.spreadsheet.addElement(table.Table(name="old", stylename="hidden"))
    book.save(str(path))


WRITERS = {"xlsx": write_xlsx, "xlsm": write_xlsm, "xls": write_xls, "ods": write_ods}


@pytest.fixture(params=WRITERS)
def read_workbook(request, tmp_path):
    def write_and_read(rows, **layout):
        WRITERS[request.param](path := tmp_path / f"run.{request.param}", rows, **layout)
        return read_sheet(path)

    return write_and_read


def get_values(run, name):
    return pytest.approx(run.columns[name].values.tolist(), nan_ok=True)


def get_messages(run):
    return " ".join(warning.message for warning in run.warnings)


@pytest.mark.parametrize("header", ["± time", "± time [%]"])
def test_percent_cells_as_limits(read_workbook, header):
    run = read_workbook([*TOP[:2], [*TOP[2], header], *([*row, ("0%", 0.02)] for row in BODY)])
    assert run.columns["time"].limits.tolist() == pytest.approx([0.6, 0.66, 0.74])


@pytest.mark.parametrize("name", ["humidity", "humidity [%]"])
@pytest.mark.parametrize("fraction", [0.45, 0.005])
def test_percent_cell_as_a_constant(read_workbook, name, fraction):
    assert get_values(read_workbook([["protocol", "air-friction"], [name, ("0.0%", fraction)]]), "humidity") == [
        fraction
    ]


def test_quoted_percent_sign_does_not_scale(tmp_path):
    write_xlsx(tmp_path / "run.xlsx", [["protocol", "air-friction"], ["humidity", ('0" %"', 45)]])
    assert get_values(read_sheet(tmp_path / "run.xlsx"), "humidity") == [0.45]


@pytest.mark.parametrize("layout", ["hidden_rows", "flat_rows"])
def test_hidden_row_is_left_out(read_workbook, layout):
    run = read_workbook([*TOP, *BODY], **{layout: [4]})
    assert (get_values(run, "time"), run.row_numbers) == ([30, 37], [4, 6])
    assert get_messages(run) == "Left out as hidden: row 5."


@pytest.mark.parametrize("merges", [[], [(4, 5, 0)]])
def test_repeat_of_a_hidden_row_keeps_the_values_of_that_row(read_workbook, merges):
    run = read_workbook([*TOP, [60, 5, 30], [50, 4, 33], ["", "", 34]], hidden_rows=[4], merges=merges)
    assert (get_values(run, "head"), get_values(run, "volume")) == ([0.6, 0.5], [0.005, 0.004])


def test_hidden_column_is_left_out_and_does_not_split_the_table(read_workbook):
    rows = [[row[0], cell, *row[1:]] for row, cell in zip([TOP[2], *BODY], ["time [s]", 1, 2, 3], strict=True)]
    run = read_workbook([["protocol: constant-head"], ["diameter = 25 mm"], *rows], hidden_columns=[1])
    assert (get_values(run, "time"), get_values(run, "head")) == ([30, 33, 37], [0.6, 0.5, 0.4])
    assert get_messages(run) == "Left out as hidden: column B."


def test_hidden_worksheet_is_named(read_workbook):
    assert 'not read: "old"' in get_messages(read_workbook([*TOP, *BODY], hidden_sheet=True))


def test_error_names_the_hidden_content(read_workbook):
    with expect_error("no-known-header", match="hidden: row 3"):
        read_workbook([*TOP, *BODY], hidden_rows=[2])


def test_struck_row_is_left_out(read_workbook):
    run = read_workbook([*TOP, BODY[0], list(map(mark_struck, BODY[1])), BODY[2]])
    assert (get_values(run, "time"), get_messages(run)) == ([30, 37], "Left out as struck through: row 5.")


def test_struck_cell_takes_no_value_from_above(read_workbook):
    run = read_workbook([*TOP, BODY[0], [mark_struck(50), 5, 33], BODY[2]])
    assert get_values(run, "head") == [0.6, float("nan"), 0.4]
    assert "left out of row 5" in get_messages(run)


def test_correction_beside_struck_text_is_read(read_workbook):
    run = read_workbook(
        [TOP[0], ["diameter", mark_struck("20 mm"), "25 mm"], TOP[2], [60, 5, ("corrected", ("38", "30"))]]
    )
    assert (get_values(run, "diameter"), get_values(run, "time")) == ([0.025], [30])


@pytest.mark.parametrize("number_format", ["h:mm:ss", "[h]:mm:ss"])
def test_duration_keeps_its_days(read_workbook, number_format):
    seconds = [3601, 86400, 129601, 70 * 86400 + 1]
    run = read_workbook([*TOP, *([60, 5, (number_format, duration / 86400)] for duration in seconds)])
    assert get_values(run, "time") == seconds


def test_error_cell_of_an_xls_is_not_a_repeat(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("a")
    for row, column, _, value in iterate_cells([*TOP, BODY[0], ["", 5]]):
        sheet.write(row, column, value)
    sheet.row(4).set_cell_error(2, "#DIV/0!")
    book.save(str(tmp_path / "run.xls"))
    with expect_error("not-a-number", {"row": 5}, text="#DIV/0!"):
        read_sheet(tmp_path / "run.xls")


@pytest.mark.parametrize(
    "strike", ["~~{}~~", "<del>{}</del>", "**~~{}~~**", r"\sout{{{}}}", r"$\cancel{{{}}}$", r"\st{{{}}}"]
)
def test_struck_text_in_a_document(read, strike):
    rows = [TOP[2], BODY[0], list(map(strike.format, BODY[1])), [40, 5, strike.format(73) + " 37"]]
    document = f"protocol: constant-head\n\ndiameter = {strike.format(20)} 25 mm\n\n"
    if "\\" in strike:
        body = "".join(" & ".join(map(str, row)) + " \\\\\n" for row in rows)
        document += "\\begin{tabular}{ccc}\n" + body + "\\end{tabular}\n"
    else:
        document += "".join(f"| {' | '.join(map(str, row))} |\n" for row in [rows[0], ["---"] * 3, *rows[1:]])
    run = read(document)
    assert (get_values(run, "time"), get_values(run, "diameter")) == ([30, 37], [0.025, 0.025])
    assert "Left out as struck through" in get_messages(run)


@pytest.mark.parametrize("typed", ["(4.0) kPa", "(4.0 kPa)", "( 4,0 ) ± 0.1 kPa", "（4.0）kPa", "(-4.0) kPa"])
def test_value_in_brackets_is_refused(typed):
    with expect_error("parenthesized-number"):
        parse_value(typed, "pressure")


def test_brackets_may_group_a_value_with_its_limit():
    assert parse_value("(4.0 ± 0.1) kPa", "pressure").si == parse_value("4.0 kPa (± 0.1)", "pressure").si == 4000


def test_cell_in_brackets_is_refused_with_its_row(read):
    with expect_error("parenthesized-number", {"row": 3}, text="(33)"):
        read("protocol,constant-head\nhead [cm],volume [L],time [s]\n50,5,(33)\n60,5,30\n")
