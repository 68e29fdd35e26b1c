import pytest

from labrig.protocol.rig import load_rig
from tests.assertions import expect_error

CALIBRATION = "[meters.testo-512.calibration.dp]\n"


@pytest.mark.parametrize(
    ("text", "expectation"),
    [
        (
            "[meters.manometer.calibration.dp]\nscale = 1.1",
            expect_error("missing-key", {"key": "meters.manometer"}, match='"driver".*testo-512'),
        ),
        (CALIBRATION + "scale = 1,1 # new\r\n", expect_error("invalid-toml", number="1.1")),
        (CALIBRATION + 'scale = "1,1"', expect_error("not-a-number", text="1,1", match="decimal point")),
        (CALIBRATION + "offset = 0,1 Pa", expect_error("invalid-toml", match="needs quotes")),
    ],
)
def test_invalid_rig_reports_cause(tmp_path, text, expectation):
    (tmp_path / "rig.toml").write_bytes(text.encode())
    with expectation:
        load_rig(tmp_path / "rig.toml")


def test_measures_accepts_single_name(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text('[meters.testo-512]\nmeasures = "dp"\n')
    assert load_rig(path).meters["testo-512"].measures == ("dp",)


def test_meter_can_be_defined_without_driver(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text('[meters.board]\nlink.format = "arduino"\nchannels.dp = { unit = "Pa", column = 1 }\n')
    instrument = load_rig(path).meters["board"].instrument
    assert (instrument.name, instrument.channels["dp"].column) == ("board", 1)


def test_rig_overrides_register_key_and_modbus_format(tmp_path):
    path = tmp_path / "rig.toml"
    path.write_text('[meters.xy-md02]\nlink.format = "modbus-tcp"\nchannels.humidity.modbus.scale = 0.01\n')
    instrument = load_rig(path).meters["xy-md02"].instrument
    register = instrument.channels["humidity"].modbus
    assert (instrument.link.unit_id, register.address, register.scale) == (1, 2, 0.01)
