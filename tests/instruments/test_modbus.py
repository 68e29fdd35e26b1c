"""Modbus, against the bytes of manuals and against the servers of pymodbus."""

import asyncio
import os
import select
import struct
import threading
import time
from contextlib import ExitStack, closing, contextmanager, suppress
lazy import tty

import pytest
from hypothesis import given
from hypothesis import strategies as st
from pymodbus import FramerType
from pymodbus.client import ModbusTcpClient
from pymodbus.server import ModbusSerialServer, ModbusTcpServer
from pymodbus.simulator import DataType, SimData, SimDevice

from labrig.core.diagnostics import InputError
from labrig.instruments.codecs.base import MODBUS_POLYNOMIAL, append_crc
from labrig.instruments.codecs.registry import create_codec
from labrig.instruments.live_meter import LiveMeter
from labrig.instruments.simulated_meter import SimulatedMeter, SocketServer
from labrig.instruments.troubleshooting import capture_raw_bytes, replay_capture
from tests.assertions import expect_error
from tests.instruments.helpers import (
    FAST_LINK,
    NO_VALUE,
    OUT_OF_RANGE,
    TIMEOUT_SECONDS,
    create_instrument,
    decode_chunks,
    get_error_code,
    load_driver,
    posix_only,
    wait_until,
)

RTU = {"format": "modbus-rtu", "unit_id": 1} | FAST_LINK
FRAMERS = {"modbus-rtu": FramerType.RTU, "modbus-tcp": FramerType.SOCKET}
XY_REQUEST, XY_REPLY = bytes.fromhex("01 04 00 01 00 02 20 0B"), bytes.fromhex("01 04 04 01 31 02 22 2A CE")
XY_READINGS = [("temperature", 30.5), ("humidity", 0.546)]
each_framing = pytest.mark.parametrize("wire_format", FRAMERS)


def create_channel(address, kind="int16", unit="Pa", **keys):
    return {"unit": unit, "modbus": {"function": 3, "address": address, "type": kind} | keys}


def create_device(unit_id, blocks):
    data = [SimData(address, values=words, datatype=DataType.REGISTERS) for address, words in blocks.items()]
    return SimDevice(unit_id, simdata=data)


def create_tuf_2000(unit_id=1, errors=0):
    """36 m³/h, the manual's 1.2345678 m/s, 2 m³, and a signal quality of 85."""
    return create_device(unit_id, {0: [0, 0x4210], 4: [0x0651, 0x3F9E], 71: [errors], 91: [0x0355], 112: [0, 0x4000]})


@contextmanager
def run_server(make_server):
    loop = asyncio.new_event_loop()
    thread = threading.Thread(target=loop.run_forever, daemon=True)
    thread.start()

    async def start():
        server = make_server()
        await server.serve_forever(background=True)
        return server

    server = asyncio.run_coroutine_threadsafe(start(), loop).result(TIMEOUT_SECONDS)
    try:
        yield server
    finally:
        asyncio.run_coroutine_threadsafe(server.shutdown(), loop).result(TIMEOUT_SECONDS)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()
        loop.close()


@contextmanager
def serve_pymodbus_socket(wire_format, *devices):
    with run_server(
        lambda: ModbusTcpServer(list(devices), framer=FRAMERS[wire_format], address=("127.0.0.1", 0))
    ) as server:
        yield f"socket://127.0.0.1:{server.transport.sockets[0].getsockname()[1]}"


@contextmanager
def serve_pymodbus_terminal(*devices):
    """Two pseudo-terminals joined like a cable, with an adapter that echoes each request."""
    (client_controller, client_terminal), (server_controller, server_terminal), stop_event = (
        os.openpty(),
        os.openpty(),
        threading.Event(),
    )

    def forward_bytes():
        while not stop_event.is_set():
            for end in select.select([client_controller, server_controller], [], [], 0.05)[0]:
                data = os.read(end, 4096)
                for other in (
                    (client_controller, server_controller) if end == client_controller else (client_controller,)
                ):
                    os.write(other, data)

    with ExitStack() as stack:
        for end in (client_controller, client_terminal, server_controller, server_terminal):
            stack.callback(os.close, end)
        tty.setraw(client_terminal)
        stack.enter_context(run_server(lambda: ModbusSerialServer(list(devices), port=os.ttyname(server_terminal))))
        thread = threading.Thread(target=forward_bytes, daemon=True)
        thread.start()
        stack.callback(lambda: (stop_event.set(), thread.join()))
        yield os.ttyname(client_terminal)


def test_manual_examples():
    codec = create_codec(load_driver("xy-md02"))
    assert [codec.build_message(0, block.request) for block in codec.blocks] == [XY_REQUEST]
    assert decode_chunks("xy-md02", XY_REQUEST, XY_REPLY) == XY_READINGS
    assert decode_chunks(
        "xy-md02", XY_REQUEST + append_crc(bytes.fromhex("01 04 04 FF 33 7F FF"), MODBUS_POLYNOMIAL)
    ) == [
        ("temperature", -20.5),
        ("humidity", OUT_OF_RANGE),
    ]
    velocity = create_instrument(RTU, v=create_channel(4, "float32", "m/s", word_order="low-first"))
    assert decode_chunks(velocity, bytes.fromhex("01 03 00 04 00 02 85 CA 01 03 04 06 51 3F 9E 3B 32")) == [
        ("v", 1.2345678)
    ]


def test_reply_must_be_valid_requested_and_addressed():
    for bit in range(8 * len(XY_REPLY)):
        assert decode_chunks("xy-md02", XY_REQUEST, (int.from_bytes(XY_REPLY) ^ 1 << bit).to_bytes(len(XY_REPLY))) == []
    for other in ("02 04 04 01 31 02 22", "01 03 04 01 31 02 22", "01 04 02 01 31"):
        assert decode_chunks("xy-md02", XY_REQUEST, append_crc(bytes.fromhex(other), MODBUS_POLYNOMIAL)) == []
    assert decode_chunks("xy-md02", XY_REPLY, XY_REQUEST, XY_REPLY, XY_REPLY) == XY_READINGS


def test_tcp_reply_must_match_transaction():
    tcp = load_driver("xy-md02", format="modbus-tcp")
    request, reply = bytes.fromhex("0007 0000 0006 01 04 0001 0002"), bytes.fromhex("0000 0007 01 04 04 0131 0222")
    assert (decode_chunks(tcp, request, b"\0\6" + reply), decode_chunks(tcp, request, b"\0\7" + reply)) == (
        [],
        XY_READINGS,
    )


def test_echo_with_trailing_zero_is_not_reply():
    request = append_crc(
        bytes.fromhex("01 03 04 00 00 02"), MODBUS_POLYNOMIAL
    )  # with a zero after it, it is also a sound reply
    assert (
        decode_chunks(
            create_instrument(RTU, p=create_channel(0x400, "int32", word_order="high-first")), request, request + b"\0"
        )
        == []
    )


@given(noise=st.binary(max_size=40), size=st.integers(1, 20))
def test_reply_is_found_after_noise_in_any_chunking(noise, size):
    data = XY_REQUEST + noise + XY_REPLY
    assert decode_chunks("xy-md02", *(data[i : i + size] for i in range(0, len(data), size))) == XY_READINGS


def test_requests_span_no_gap_and_split_no_value():
    floats = {f"p{i}": create_channel(2 * i, "float32", word_order="high-first") for i in range(70)}
    codec = create_codec(create_instrument(RTU, **floats, far=create_channel(200, status={"address": 150, "mask": 1})))
    assert [(block.address, block.count) for block in codec.blocks] == [(0, 124), (124, 16), (200, 1), (150, 1)]


@each_framing
def test_register_types_match_pymodbus(wire_format):
    numbers = {"INT16": -1234, "UINT16": 54321, "INT32": -70000, "UINT32": 3_000_000_000, "FLOAT32": 20.1}
    data = [SimData(10 * i, values=n, datatype=DataType[kind]) for i, (kind, n) in enumerate(numbers.items())]
    channels = {kind: create_channel(10 * i, kind.lower(), word_order="high-first") for i, kind in enumerate(numbers)}
    loop = create_channel(10, "uint16", scale=0.0001, offset=2.5679) | {"range": ["0 Pa", "80 Pa"]}
    instrument = create_instrument(
        RTU | {"format": wire_format}, **channels, loop=loop | {"signal": {"range": ["4 mA", "20 mA"]}}
    )
    with (
        serve_pymodbus_socket(wire_format, SimDevice(1, simdata=data)) as port,
        LiveMeter("m", instrument, port) as live,
    ):
        assert live.read_burst("loop", 1, TIMEOUT_SECONDS).mean == pytest.approx(20)
        assert {kind: live.get_recent_samples(kind)[-1].value for kind in numbers} == numbers


@pytest.mark.parametrize("link", ["modbus-rtu", "modbus-tcp", pytest.param("terminal", marks=posix_only)])
def test_meters_share_bus_with_pymodbus(link):
    devices = [
        create_tuf_2000(1),
        create_device(2, {1: [305, 546]}),
        create_device(3, {1: [0xFF33, 100]}),
        create_tuf_2000(4, errors=0b1001),
    ]
    wire_format = "modbus-rtu" if link == "terminal" else link
    with ExitStack() as stack:
        server = serve_pymodbus_terminal(*devices) if link == "terminal" else serve_pymodbus_socket(link, *devices)
        port = stack.enter_context(server)
        flow, warm, cold, empty = (
            stack.enter_context(LiveMeter(name, load_driver(name, format=wire_format, unit_id=unit_id), port))
            for unit_id, name in enumerate(["tuf-2000", "xy-md02", "xy-md02", "tuf-2000"], 1)
        )
        assert flow.read_burst("flow", 2, TIMEOUT_SECONDS).values == [0.01, 0.01]
        assert [flow.get_recent_samples(name)[-1].value for name in ("velocity", "volume", "signal_quality")] == [
            1.2345678,
            2,
            85,
        ]
        assert (
            warm.read_burst("humidity", 3, TIMEOUT_SECONDS).mean,
            cold.read_burst("temperature", 3, TIMEOUT_SECONDS).mean,
        ) == (
            0.546,
            -20.5,
        )
        with expect_error("invalid-sample", channel="flow", address=71, bits="0, 3"):
            empty.read_burst("flow", 1, TIMEOUT_SECONDS)
        assert {sample.value for sample in warm.get_recent_samples("temperature")} == {30.5}


@each_framing
def test_exceptions_from_pymodbus(wire_format):
    link = RTU | {"format": wire_format}
    with serve_pymodbus_socket(wire_format, create_device(1, {1: [305]})) as port:
        with LiveMeter("m", create_instrument(link, a=create_channel(1), b=create_channel(9)), port) as live:
            assert live.read_burst("a", 1, TIMEOUT_SECONDS).mean == 305
            assert live.get_recent_samples("b")[-1].status == NO_VALUE
            assert "address 9 with function 3 gets exception 2" in live.get_recent_samples("b")[-1].reason
        with LiveMeter("m", create_instrument(link | {"timeout": "1 s"}, b=create_channel(40001)), port) as live:
            wait_until(lambda: get_error_code(live) == "modbus-exception")


@each_framing
def test_pymodbus_reads_simulator(wire_format):
    with SimulatedMeter(
        load_driver("tuf-2000", format=wire_format), lambda _: 1.2345678, transport="socket"
    ) as simulated:
        number = int(simulated.port.rpartition(":")[2])
        with ModbusTcpClient("127.0.0.1", port=number, framer=FRAMERS[wire_format], timeout=TIMEOUT_SECONDS) as client:
            assert client.read_holding_registers(4, count=2).registers == [0x0651, 0x3F9E]
            assert client.read_holding_registers(2, count=2).exception_code == 2


@contextmanager
def serve_rtu_replies(reply):
    """A meter that answers each RTU request in turn with `reply(request)`."""
    stop_event, received = threading.Event(), b""

    def serve():
        nonlocal received
        while not stop_event.wait(0.002):
            if len(received := received + server.receive()) >= 8:
                request, received = received[:8], received[8:]
                server.send(reply(request))

    with closing(SocketServer()) as server:
        thread = threading.Thread(target=serve, daemon=True)
        thread.start()
        try:
            yield server.port
        finally:
            stop_event.set()
            thread.join()


@pytest.mark.parametrize("delay", [0.15, 0.25, 0.5])
def test_late_reply_is_not_matched_to_next_request(delay):
    requests = []

    def reply_with_address(request):
        requests.append(request)
        time.sleep(delay if len(requests) in (4, 9) else 0.01)
        return append_crc(request[:2] + b"\2" + request[2:4], MODBUS_POLYNOMIAL)

    instrument = create_instrument(RTU | {"timeout": "0.5 s"}, a=create_channel(10), b=create_channel(20))
    with serve_rtu_replies(reply_with_address) as port, LiveMeter("m", instrument, port) as live:
        wait_until(lambda: len(requests) > 12 and len(live.get_recent_samples("a")) > 4)
    assert [{sample.value for sample in live.get_recent_samples(name)} for name in "ab"] == [{10}, {20}]
    assert {request[1] for request in requests} == {3}


def test_dead_meter_does_not_block_bus():
    def reply_to_unit_1(request):
        return append_crc(b"\1\3\2" + struct.pack(">h", 7), MODBUS_POLYNOMIAL) if request[0] == 1 else b""

    with (
        serve_rtu_replies(reply_to_unit_1) as port,
        LiveMeter("m", create_instrument(RTU, a=create_channel(0)), port) as alive,
        LiveMeter("m", create_instrument(RTU | {"unit_id": 2, "timeout": "0.5 s"}, a=create_channel(0)), port) as dead,
    ):
        wait_until(lambda: "silent" in (dead.error_message or "") and "unit id is 2" in dead.error_message)
        assert alive.read_burst("a", 5, TIMEOUT_SECONDS).mean == 7


@pytest.mark.parametrize(
    ("link", "code"), [({}, "duplicate-unit-id"), ({"unit_id": 2, "baud": 4800}, "bus-settings-conflict")]
)
def test_conflicting_bus_members_are_rejected(link, code):
    with SimulatedMeter(load_driver("xy-md02"), lambda _: 0.5) as simulated, ExitStack() as stack:
        first = stack.enter_context(LiveMeter("m", load_driver("xy-md02"), simulated.port))
        wait_until(lambda: first.state == "live")
        second = stack.enter_context(LiveMeter("m", load_driver("xy-md02", **link), simulated.port))
        wait_until(lambda: get_error_code(second) == code)


@each_framing
def test_capture_replays(wire_format, tmp_path):
    instrument, file, readings = load_driver("tuf-2000", format=wire_format), tmp_path / "bytes.bin", {}

    def capture_and_replay():
        with suppress(InputError):  # a busy machine may not finish a round in time
            capture_raw_bytes(instrument, port, file, 0.4)
            readings.update(replay_capture(instrument, file))

    with serve_pymodbus_socket(wire_format, create_tuf_2000()) as port:
        wait_until(lambda: readings, capture_and_replay)
    assert (readings["flow"].value, readings["velocity"].value) == (0.01, 1.2345678)


@pytest.mark.parametrize(
    ("link", "channel_spec", "expectation"),
    [
        (RTU, create_channel(0, "float32"), expect_error("missing-word-order")),
        (RTU, create_channel(0, function=6), expect_error("invalid-value", {"key": "channels.p.modbus.function"})),
        (RTU, create_channel(65535, "int32", word_order="low-first"), expect_error("register-overflow")),
        (RTU, create_channel(400001), expect_error("invalid-value", {"key": "channels.p.modbus.address"})),
        (RTU, create_channel(0, scale=0), expect_error("zero-scale")),
        (RTU, {"unit": "Pa"}, expect_error("modbus-registers-missing")),
        (RTU | {"unit_id": 0}, create_channel(0), expect_error("invalid-unit-id")),
        ({"format": "modbus-tcp"}, create_channel(0), expect_error("modbus-unit-id-missing")),
        ({"unit_id": 1}, create_channel(0), expect_error("unused-key", {"key": "link.unit_id"})),
    ],
)
def test_invalid_driver_is_rejected(link, channel_spec, expectation):
    with expectation:
        create_codec(create_instrument(link, p=channel_spec))
