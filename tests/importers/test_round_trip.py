"""One experiment, written in any mix of the forms that people use, reduces to the same numbers."""

import csv
import datetime
import io
import random

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import labrig

# name: its headers, and its units with how many of the clean sheet's unit make one
ENGLISH = {
    "diameter": (["diameter", "Pipe diameter", "d", "BORE"], {"mm": 1, "cm": 10, "m": 1000}),
    "temperature": (["temperature", "Water temperature", "t", "Temp."], {"°C": 1, "C": 1, "deg C": 1}),
    "holes": (["holes", "Number of holes", "No. of holes"], {"": 1}),
    "hole_diameter": (["hole_diameter", "Hole  Diameter", "diameter of holes"], {"mm": 1, "cm": 10}),
    "head": (["head", "HEAD", "H", "Head H"], {"cm": 1, "mm": 0.1, "m": 100}),
    "volume": (["volume", "V", "Collected volume"], {"L": 1, "l": 1, "mL": 0.001, "dm3": 1, "cm³": 0.001}),
    "time": (["time", "t", "Duration"], {"s": 1, "sec": 1, "ms": 0.001}),
}
RUSSIAN = {
    "diameter": (["Диаметр", "Диаметр трубы", "d"], {"мм": 1, "см": 10}),
    "temperature": (["Температура", "Температура воды"], {"°С": 1, "°C": 1}),
    "holes": (["Число отверстий", "Кол-во отверстий"], {"": 1}),
    "hole_diameter": (["Диаметр отверстия", "диаметр отверстий"], {"мм": 1}),
    "head": (["Напор", "Н", "Напор H"], {"см": 1, "cм": 1, "м": 100}),
    "volume": (["Объём", "ОБЪЕМ", "Объем воды W"], {"л": 1, "мл": 0.001, "дм3": 1}),
    "time": (["Время", "t", "Время наполнения"], {"с": 1, "c": 1, "сек": 1}),
}
COLUMNS = ["holes", "hole_diameter", "head", "volume", "time"]


class Writer:
    def __init__(self, rng):
        self.rng = rng
        self.container = rng.choice([",", ",", ";", ";", "\t", " ", "xlsx", "xls", "ods"])
        self.is_text = len(self.container) == 1
        self.words = rng.choice([ENGLISH, RUSSIAN])
        self.comma = rng.random() < 0.5
        self.group = rng.choice(["", "", "\u00a0", "." if self.comma else ","])

    def encode_number(self, value):
        value = round(value, 9)
        if not self.is_text and self.rng.random() < 0.8:
            return value
        return self.format_number(value)

    def format_number(self, value):
        text = f"{value:.8e}" if self.rng.random() < 0.1 else f"{value:,.9f}".rstrip("0").rstrip(".")
        return text.translate({ord(","): self.group, ord("."): "," if self.comma else "."})

    def format_header(self, name, unit):
        form = self.rng.choice(["{} [{}]", "{}[{}]", "{} ({})", "{}, {}", "{} / {}"])
        return form.format(name, unit) if unit else name

    def create_constant_row(self, quantity, value):
        names, units = self.words[quantity]
        name, unit = self.rng.choice(names), self.rng.choice(list(units))
        value /= units[unit]
        typed = self.format_number(value)
        limit = f"{self.rng.choice(['±', '+-', '+/-'])} {self.format_number(0.5 / units[unit])}"
        forms = [[name, f"{typed} {limit} {unit}"], [f"{name} = {typed} {limit} {unit}"]]
        if self.container != " ":
            forms += [
                [name + ":", f"{typed}{limit}", unit],
                [self.format_header(name, unit), self.encode_number(value), limit],
            ]
        return self.rng.choice(forms)

    def create_column(self, quantity, values, units_row):
        names, units = self.words[quantity]
        name, unit = self.rng.choice(names), self.rng.choice(list(units))
        none = self.rng.choice(["-", "n/a", "—"] + [""] * 3)
        way = self.rng.choice(["plain", "plain", "in cell", "clock" if quantity == "time" else "plain"])
        if way == "clock":
            unit, cells = "m:ss", [self.format_clock(value) for value in values]
        elif way == "in cell" and unit and not units_row:
            unit, cells = "", [none if v is None else f"{self.format_number(v / units[unit])} {unit}" for v in values]
        else:
            cells = [none if value is None else self.encode_number(value / units[unit]) for value in values]
        return [name, unit, *cells] if units_row else [self.format_header(name, unit), *cells]

    def format_clock(self, seconds):
        if self.container == "xlsx":
            return datetime.timedelta(seconds=seconds)
        return f"{seconds // 60:.0f}:{seconds % 60:04.1f}".replace(".", "," if self.comma else ".")

    def create_rows(self, points):
        rng, units_row = self.rng, self.rng.random() < 0.3
        order = ["holes", *rng.sample(COLUMNS[1:], 4)]
        columns = [self.create_column(name, [point[name] for point in points], units_row) for name in order]
        if rng.random() < 0.3:
            notes = [rng.choice(["", "leak, small", "ok; 2 drops"]) for _ in points]
            columns.append(["Notes", *[""] * units_row, *notes])
        if rng.random() < 0.2 and self.container != " ":
            columns.insert(rng.randrange(1, 4), [""] * len(columns[0]))
        table = [list(row) for row in zip(*columns, strict=True)]
        if rng.random() < 0.3:
            table.insert(rng.randrange(1, len(table)), [])
        if rng.random() < 0.3:
            table += [[]] * rng.randrange(2) + [[rng.choice(["Mean", "total:"]), "", self.encode_number(7.5)]]
        titles = rng.sample(
            [["Lab 3: grids"], ["Group", "3231"], [], ["Flow through grids, bench 2"]], rng.randrange(4)
        )
        constants = [
            ["Protocol", "constant-head"],
            self.create_constant_row("diameter", 25.4),
            self.create_constant_row("temperature", 18.5),
        ]
        rng.shuffle(constants)
        margin = [""] * (rng.randrange(3) if self.container != " " else 0)
        return [margin + row for row in titles + constants + [[]] * rng.randrange(3) + table], len(table)

    def write(self, points, directory, workbook):
        rows, in_table = self.create_rows(points)
        if not self.is_text:
            return workbook({"Read me": [["Bench 2"]], "Data": rows}, self.container, directory)
        text = self.format_aligned(rows, in_table) if self.container == " " else self.format_delimited(rows)
        page = "cp1251" if self.words is RUSSIAN else "cp1252"
        encoding = self.rng.choice(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", page, page])
        path = directory / "sheet.csv"
        path.write_bytes(text.replace("\n", self.rng.choice(["\n", "\r\n", "\r"])).encode(encoding))
        return path

    def format_delimited(self, rows):
        text, rng = io.StringIO(), self.rng
        if rng.random() < 0.2:
            text.write(f"sep={self.container}\n")
        width = max(map(len, rows)) + rng.randrange(2) if rng.random() < 0.5 else 0
        rows = [row + [""] * (width - len(row)) for row in rows]
        if rng.random() < 0.2:
            return text.getvalue() + "".join(self.container.join(f' "{cell}" ' for cell in row) + "\n" for row in rows)
        csv.writer(text, delimiter=self.container, lineterminator="\n").writerows(rows)
        return text.getvalue()

    def format_aligned(self, rows, in_table):
        justify = self.rng.choice([str.ljust, str.rjust])
        lines = [" ".join(row) for row in rows[:-in_table]]
        return (
            "\n".join(
                lines + ["".join(justify(cell.replace("  ", " "), 32) for cell in row) for row in rows[-in_table:]]
            )
            + "\n"
        )


def generate_experiment(rng):
    grids = [(0, None), *rng.choices([(4, 4.0), (7, 3.5), (1, 8.0)], k=rng.randint(1, 4))]
    return [
        {
            "holes": holes,
            "hole_diameter": size,
            "head": rng.randint(300, 1500) / 10,
            "volume": rng.randint(20, 80) / 4,
            "time": rng.randint(600, 1800) / 10 if holes else rng.randint(300, 400) / 10,
        }
        for holes, size in grids
    ]


def reduce_to_values(path, **options):
    table = labrig.reduce(path, **options).table
    return table.drop(columns="row").select_dtypes("number").fillna(-1).to_numpy()


@settings(max_examples=60)
@given(seed=st.integers(0, 10**9))
def test_any_mix_of_forms_gives_the_numbers_of_the_clean_sheet(seed, tmp_path_factory, workbook):
    rng, directory = random.Random(seed), tmp_path_factory.mktemp("sheet")
    points = generate_experiment(rng)
    clean = directory / "clean.csv"
    clean.write_text(
        "protocol,constant-head\ndiameter,25.4 ± 0.5 mm\ntemperature,18.5 ± 0.5 °C\n\n"
        "holes,hole_diameter [mm],head [cm],volume [L],time [s]\n"
        + "".join(",".join(str(point[name]).replace("None", "") for name in COLUMNS) + "\n" for point in points),
        encoding="utf-8",
    )
    writer = Writer(rng)
    decimal = None
    if writer.group in (".", ","):  # a column of nothing but 31.300 and 30.500 is a question
        decimal = "comma" if writer.comma else "point"
    assert reduce_to_values(writer.write(points, directory, workbook), decimal=decimal) == pytest.approx(
        reduce_to_values(clean), rel=1e-6
    )
