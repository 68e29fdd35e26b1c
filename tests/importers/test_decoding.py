import pytest

import labrig
from labrig.core.files import read_toml
from labrig.importers.files.decoding import decode_sheet


@pytest.mark.parametrize(
    ("encoding", "top"),
    [
        ("gb18030", "流量 (L/s),压降 (Pa)"),
        ("gb18030", "时间/秒,体积（升）"),
        ("gb18030", "t [℃],Δp [Pa]"),
        ("gb18030", "第一次实验记录\nflow [L/s],dp [Pa]"),
        ("gb18030", "flow [L/s],note\n1,阀门漏水"),
        ("cp1251", "РАСХОД,ОБЪЕМ"),
        ("cp1251", "Расход,Па"),
        ("cp1251", "Q [л/с],h [мм]"),
        ("cp1251", "t [с],note\n1,течь"),
        ("cp1252", "Débit,Durée"),
        ("cp1252", "Vazão,Pressão,Observações"),
        ("cp1252", "Länge,Füllhöhe"),
    ],
)
def test_encoding_is_found(encoding, top):
    assert decode_sheet(f"{top}\n1,2\n".encode(encoding)) == f"{top}\n1,2\n"


def test_encoding_option_overrides_detection():
    assert decode_sheet("расход,длина\n".encode("koi8-r"), "koi8-r") == "расход,длина\n"


def test_padding_after_a_power_cut_is_ignored():
    assert decode_sheet("t [°C]\n20\n".encode() + bytes(500)) == "t [°C]\n20\n"


def test_toml_file_in_a_windows_code_page(tmp_path):
    (tmp_path / "rig.toml").write_text('title = "Стенд для опытов с трубами"\n', "cp1251")
    assert read_toml(tmp_path / "rig.toml") == {"title": "Стенд для опытов с трубами"}


def test_sheet_typed_on_a_chinese_keyboard(tmp_path):
    text = "protocol,water-friction\n内径＝２０ 毫米\n管长：2 米\n水温,20℃\n"
    text += "流量（升/分）,压降（千帕）\n６１．５,１１．３\n"
    (tmp_path / "run.csv").write_bytes(text.encode("gb18030"))
    (tmp_path / "plain.csv").write_text(
        "protocol,water-friction\nd,20 mm\nlength,2 m\ntemperature,20 C\nflow [L/min],dp [kPa]\n61.5,11.3\n"
    )
    typed, plain = (labrig.reduce(tmp_path / name).to_dict()["points"] for name in ("run.csv", "plain.csv"))
    assert typed == plain
