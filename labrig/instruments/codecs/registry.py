"""The codec of each wire format."""

from labrig.instruments.codecs.arduino import ArduinoCodec
from labrig.instruments.codecs.balances import KernCodec, MtSicsCodec, OhausCodec, SartoriusSbiCodec
from labrig.instruments.codecs.base import Codec
from labrig.instruments.codecs.lutron import LutronCodec
from labrig.instruments.codecs.modbus import ModbusRtuCodec, ModbusTcpCodec
from labrig.instruments.codecs.testo import Testo435Codec, TestoSmartCodec
from labrig.instruments.codecs.text import RegexCodec, TextCodec
from labrig.protocol.instrument import Instrument, LinkSettings, WireFormat

CODEC_CLASSES: dict[str, type[Codec]] = {
    "text": TextCodec,
    "arduino": ArduinoCodec,
    "modbus-rtu": ModbusRtuCodec,
    "modbus-tcp": ModbusTcpCodec,
    "testo-435": Testo435Codec,
    "testo-smart": TestoSmartCodec,
    "lutron": LutronCodec,
    "mt-sics": MtSicsCodec,
    "sartorius-sbi": SartoriusSbiCodec,
    "ohaus": OhausCodec,
    "kern": KernCodec,
}


def create_codec(instrument: Instrument) -> Codec:
    """Create a codec for a new stream from `instrument`. Without a link, the format is `text`."""
    link = instrument.link or LinkSettings()
    return (RegexCodec if link.pattern else CODEC_CLASSES[link.format])(link, instrument.channels)


def create_generic_codec(wire_format: WireFormat) -> Codec:
    """Create a codec that has no driver, and so no channels."""
    return CODEC_CLASSES[wire_format](LinkSettings(format=wire_format), {})
