"""The medium `kiss:` through the API and the commands, over sockets and pseudo-terminals."""

import asyncio
import json
from random import Random

import pytest

from inc_proto import InputError, Key, NetworkError, Receiver, Sender, TransferError
from inc_proto.cli.main import main
from inc_proto.media.turns.air import Air, slot_order
from inc_proto.wire import turns
from inc_proto.wire.frames import Kind
from inc_proto.wire.kiss import Callsign, Command, KissParser, encode, parse_ui
from tests.conftest import skip_for
from tests.media.modems import Modems
from tests.processes import ROOT
from tools.benchmark.radio import transfer
from tools.radio import net as dire_wolf

KEY = Key.generate(["a", "b"])
DATA = Random(1).randbytes(12_000)
NOWHERE = "kiss://127.0.0.1:9"


async def read_all(receiver):
    return b"".join([piece async for piece in await receiver.accept()])


async def send(to, data=DATA, **options):
    async with Sender(["a"], to, key=KEY, **{"rate": 9600} | options) as sender:
        await (await sender.open("a")).write(data)


async def carry(to, listen, data=DATA, both=None, **options):
    async with Receiver("a", listen, key=KEY, **both or {}) as receiver:
        received, _ = await asyncio.gather(
            read_all(receiver), send(to, data, **options | (both or {}))
        )
    assert received == data


@pytest.mark.parametrize(("rate", "mtu"), [(300, 200), (9600, 255), (38_400, 2046)])
async def test_a_receiver_needs_only_its_address_and_key(virtual_time, rate, mtu):
    async with Modems(2, rate, txdelay=0.5, loss=0.1) as modems:
        await carry(*modems.addresses, rate=rate, mtu=mtu, txdelay="500ms")
    assert modems.statistics.collisions == 0
    assert mtu - 2 <= max(len(frame) for _, frame in modems.aired) <= mtu
    assert encode(Command.TXDELAY, bytes([50])) in modems.written[1]
    assert modems.written[0].endswith(b"\xc0\x02\x3f\xc0\xc0\x03\x0a\xc0")  # As KISS begins.


async def test_a_lora_modem_is_not_overrun_and_can_be_spared_all_settings(virtual_time):
    async with Modems(2, 5000) as modems:
        await carry(*modems.addresses, both={"keep_settings": True}, rate=5000, mtu=255)
    assert 3000 < modems.most_held[0] <= 4096
    for written in modems.written:
        assert written == b"".join(
            encode(Command.DATA, f) for f in KissParser().feed(bytes(written))
        )


async def test_both_ways_and_datagrams(virtual_time):
    async with (
        Modems(3, loss=0.1) as modems,
        Receiver("a", modems.addresses[1], key=KEY) as a,
        Receiver("b", modems.addresses[2], key=KEY) as b,
        Sender(["a", "b"], modems.addresses[0], key=KEY, rate=9600) as sender,
    ):
        (reader, writer), (far_reader, far_writer), out, into = await asyncio.gather(
            sender.open_connection("a"),
            a.accept_connection(),
            sender.open_datagrams("b", fair=True),
            b.accept_datagrams(),
        )
        await asyncio.sleep(600)  # A receiver can speak first, on an idle link too.
        far_writer.write(DATA)
        into.way_back(fair=True).send(DATA[:1400])
        assert await reader.readexactly(len(DATA)) == DATA
        assert await out.way_back().receive_many() == [DATA[:1400]]
        writer.write(b"thanks")
        out.send(b"pong")
        assert await far_reader.readexactly(6) == b"thanks"
        assert await into.receive_many() == [b"pong"]
        for name in "ab":
            sender.abort(name)
        far_writer.transport.abort()
        assert modems.statistics.collisions == 0


@pytest.mark.parametrize("station", [0, 1])
async def test_a_modem_that_restarts_is_taken_up_again(virtual_time, station, caplog):
    async with Modems(2) as modems:
        carrying = asyncio.create_task(carry(*modems.addresses, longest_burst=3))
        await asyncio.sleep(5)
        modems.unplug(station)
        await asyncio.sleep(20)
        await modems.plug(station)
        await carrying
    assert caplog.text.count("lost the modem") == 1


async def test_a_serial_port_that_is_unplugged_is_taken_up_again(tmp_path, caplog):
    port, options = tmp_path / "tnc", {"rate": 90_000, "txdelay": 0.01}
    async with Modems(2, **options) as modems:
        with modems.serial_port(1, port):
            receiver = await Receiver("a", f"kiss:{port}", key=KEY).__aenter__()
        with modems.serial_port(1, port):
            try:
                sending = send(modems.addresses[0], **options)
                assert (await asyncio.gather(read_all(receiver), sending))[0] == DATA
            finally:
                await receiver.__aexit__(None, None, None)
    assert "lost the modem" in caplog.text


async def test_junk_and_other_stations_are_skipped(virtual_time):
    random = Random(2)
    aprs = Callsign("APRS").address(0) + Callsign("N0CALL").address(1) + b"\x03\xf0>hello"
    async with Modems(2) as modems:
        carrying = asyncio.create_task(carry(*modems.addresses))
        while not carrying.done():
            for station in (0, 1):
                modems.pass_on(station, random.randbytes(random.choice([9, 5000])))
                modems.pass_on(station, encode(Command.DATA, aprs) + encode(Command.TXTAIL, b"1"))
            await asyncio.sleep(0.3)
        await carrying


@pytest.mark.parametrize(("true", "given"), [(1200, 9600), (9600, 1200)])
async def test_a_wrong_rate_is_named(virtual_time, true, given, caplog):
    async with Modems(2, true) as modems:
        await carry(*modems.addresses, DATA[:3000], rate=given)
    guess = float(caplog.text.partition("as if the modem ran at about ")[2].split()[0])
    assert true / 2 < guess < 2 * true


async def test_a_port_that_is_not_kiss_is_named(virtual_time):
    async with Modems(1) as modems:
        sending = asyncio.create_task(send(modems.addresses[0], timeout=5))
        await asyncio.sleep(1)
        modems.pass_on(0, b"SSH-2.0-OpenSSH_9.2p1 Debian-2+deb12u3\r\n")
        with pytest.raises(TransferError, match=r"is not KISS; check .* its KISS port"):
            await sending


@pytest.mark.parametrize("address", [NOWHERE, "kiss:/nonexistent/tty", "kiss:/dev/null"])
async def test_a_missing_modem_is_named(address):
    with pytest.raises(NetworkError, match=f"cannot open {address}: .*; check"):
        await send(address)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"rate": None}, "give --rate"),
        ({"rate": 299}, "300 to"),
        ({"mtu": 199}, "200 to 2,046"),
        ({"txdelay": "3s"}, "0 to 2.55 s"),
        ({"duty_cycle": 10}, "such as 10%"),
        ({"duty_cycle": "0.01%"}, "raise --duty-cycle"),
        ({"longest_burst": 1}, "raise --longest-burst"),
        ({"modem_buffer": 100}, "buffer must be"),
        ({"callsign": "N0CALL-16"}, "not a callsign"),
        ({"serial_speed": 9600}, "is for a serial port"),
        ({"to": "kiss:/dev/ttyS9", "serial_speed": 9600}, "too slow"),
        ({"to": "kiss://host"}, "is not like"),
        ({"to": "kiss:"}, "is not like"),
        ({"to": "127.0.0.1:9", "rate": None, "cleartext": True}, "--cleartext means nothing"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(InputError, match=cause):
        Sender(["a"], **{"to": NOWHERE, "rate": 9600, "key": KEY} | options)


def test_a_radio_needs_a_key_though_its_modem_is_on_loopback():
    with pytest.raises(InputError, match="give --key"):
        Receiver("a", NOWHERE)


@pytest.mark.parametrize("cleartext", [False, True])
async def test_frames_carry_the_callsign_and_only_clear_text_can_be_read(
    virtual_time, cleartext, tmp_path, capsys
):
    text = b"CQ CQ CQ " * 200
    async with Modems(2, loss=0.2) as modems:
        await carry(*modems.addresses, text, {"callsign": "n0call-7", "cleartext": cleartext})
    assert {str(parse_ui(frame)[0]) for _, frame in modems.aired} == {"N0CALL-7"}
    capture = b"".join(encode(Command.DATA, frame) for _, frame in modems.aired)
    (tmp_path / "capture").write_bytes(capture)
    assert (text[:90] in capture) == cleartext
    arguments = ["dissect", str(tmp_path / "capture"), "--out", str(tmp_path / "out")]
    assert main(arguments) == (0 if cleartext else 1)
    shown = capsys.readouterr().out
    assert "N0CALL-7 CALL 0 asks flows 0" in shown and "invalid: 0" in shown
    assert (": done, highest" in shown) == cleartext
    assert [path.read_bytes() for path in tmp_path.glob("out/*/*")] == [text] * cleartext


async def test_dissect_recovers_own_and_shared_files_with_no_key(start, make, tmp_path):
    own, shared = make("own", 5000), tmp_path / "shared"
    shared.write_bytes(b"compressible " * 500 + DATA)
    start("keygen", "a", "b", "--out=keys").succeeds()
    async with Modems(3, 200_000, txdelay=0.01, loss=0.05) as modems:
        to, *addresses = modems.addresses
        receivers = [
            start("receive", n, "--listen", at, f"--out={n}", f"--key=keys/{n}.key", "--cleartext")
            for n, at in zip("ab", addresses, strict=True)
        ]
        assert [await asyncio.to_thread(each.address) for each in receivers] == addresses
        radio = "--to", to, "--rate=200k", "--txdelay=10ms", "--cleartext", "--key=keys/sender.key"
        sender = start("send", "a=own", "a=shared", "b=shared", *radio, "--json")
        assert json.loads(await asyncio.to_thread(sender.succeeds))["operations"]["Shared"]
    frames = [encode(Command.DATA, frame) for _, frame in modems.aired]
    (tmp_path / "whole").write_bytes(b"".join(frames))
    start("dissect", "whole", "--out=heard").succeeds()
    for folder, paths in (("flow0", (own, shared)), ("flow1", (shared,))):
        copies = {path.name: path.read_bytes() for path in (tmp_path / "heard" / folder).iterdir()}
        assert copies == {path.name: path.read_bytes() for path in paths}
    (tmp_path / "half").write_bytes(b"".join(frames[: len(frames) // 3]))
    start("dissect", "half", "--out=less").fails(1, "lacks frames")


def test_dire_wolf_carries_a_file_and_shows_the_callsigns(tmp_path):
    skip_for(dire_wolf.obstacle())
    capture, monitor = tmp_path / "capture", tmp_path / "monitor"
    peers = ["--same", "--amateur", "--serial", f"--capture={capture}", "--limit=120"]
    result = transfer("inc", 2, 2000, peers, [f"--monitor={monitor}"])
    assert (result["error"], result["exact"]) == ("", 2)
    shown = monitor.read_text(errors="replace")
    assert "N0CALL>INC:" in shown and "N0CALL-1>INC:" in shown
    assert main(["dissect", str(capture), "--out", str(tmp_path / "out")]) == 0
    assert (tmp_path / "out/flow1/all.bin").read_bytes() == Random(1).randbytes(2000)


def test_the_specifications_example_is_true():
    page = (ROOT / "docs/spec/radio.md").read_text("utf-8")
    lines = page.rpartition("## Example")[2].split("```")[1].splitlines()
    (frame,) = KissParser().feed(bytes.fromhex("".join(line[:44] for line in lines)))
    callsign, inner = parse_ui(frame)
    header = turns.parse(inner)[1]
    assert (str(callsign), header.turn, header.left, header.extra) == ("N0CALL-1", 7, 14, 2)
    assert slot_order(header.asked, header.last) == [1, 0]
    assert Air(9600, 0.3, 20, 156).slot_time() == pytest.approx(0.57)


async def test_the_last_burst_leaves_though_the_duty_cycle_holds_it_back(virtual_time):
    async with Modems(2, 1200) as modems:
        await carry(*modems.addresses, DATA[:500], rate=1200, duty_cycle="10%")
        await asyncio.sleep(5)
    assert turns.parse(modems.aired[-1][1])[1].frame[0] == Kind.CLOSE
