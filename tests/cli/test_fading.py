"""`link`, `Link` and `demo` on a fading channel, and what they show of signals and rates."""

import asyncio
import json

import pytest

from inc_proto import InputError, Link, Receiver, Sender
from inc_proto.cli.main import main
from tests.capture.test_wireshark import folder, tshark  # noqa: F401

LINK = ["link", "a=127.0.0.1:9", "--listen=127.0.0.1:0"]
FADING = "--channel=fading:12"


def test_the_demo_its_figures_and_its_capture(start, folder, capsys):  # noqa: F811
    capture = folder / "run.pcap"
    options = "--channel=fading:30,12@0", "--size=200k", "--mcs=0-4", f"--pcap={capture}"
    report = json.loads(start("demo", *options, "--json").succeeds())
    assert report["verified"]
    assert [flow["signal"] for flow in report["sender"]["receivers"].values()] == [-64, -82]
    # With no fading, 12 dB carries MCS 3 and no more: 2267 bytes take 0.853 ms.
    assert report["fixed_rate"] == pytest.approx(8 * 2267 / 0.853e-3, rel=0.001)
    assert report["goodput"] == pytest.approx(8 * 400_000 / report["airtime"])

    assert main(["dissect", str(capture), "--json"]) == 0
    dissected = json.loads(capsys.readouterr().out)
    assert dissected["totals"]["invalid"] == dissected["totals"]["skipped_packets"] == 0
    headers = [frame["wifi"] for frame in dissected["frames"]]
    assert max(each["mcs"] for each in headers if not each["uplink"]) == 4
    assert {each["reported_signal"] for each in headers} == {None, -64, -82}
    assert main(["dissect", str(capture)]) == 0
    lines = capsys.readouterr().out
    assert "down, 39 Mbit/s (MCS 4)  DATA" in lines and "reports -82 dBm  ACK" in lines

    shown = tshark(folder, "-T", "fields", "-e", "_ws.col.Info").decode().splitlines()
    for line, frame in zip(shown, dissected["frames"], strict=True):
        assert line.startswith(frame["kind"])
        assert f"{frame['wifi']['rate'] / 1e6:g} Mbit/s" in line
        assert (f"reports {frame['wifi']['reported_signal']} dBm" in line) == frame["wifi"][
            "uplink"
        ]


async def test_a_link_in_a_program(virtual_time):
    async with (
        Receiver("a", "wifi://127.0.0.1:0") as receiver,
        Link({"a": receiver.address}, channel="fading:20@0") as link,
        Sender(["a"], link.address, mcs=3) as sender,
    ):
        outgoing, incoming = await sender.open("a"), await receiver.accept()
        await outgoing.write(bytes(200_000))
        assert await incoming.read_exactly(200_000) == bytes(200_000)
        closing = asyncio.create_task(outgoing.close())
        assert await incoming.read() == b""
        await closing
    for figures in (receiver.statistics(), sender.statistics().receivers["a"]):
        assert (figures.signal, figures.rate) == (-74, 26e6)
    counted, sent = link.statistics(), sender.statistics()
    assert (counted.downlink_bytes, counted.uplink_bytes) == (sent.bytes_sent, sent.uplink_bytes)
    with pytest.raises(InputError, match="--delay does not apply"):
        Link({"a": "127.0.0.1:9"}, channel="fading:20", delay="1ms")


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ([*LINK, FADING, "--rate=1M"], "--rate does not apply to a fading channel"),
        ([*LINK, FADING, "--half-duplex=1ms"], "--half-duplex does not apply"),
        (["demo", FADING, "--unannounced"], "--unannounced does not apply"),
        (["demo", FADING, "--live", "--delay=1ms"], "--delay does not apply"),
        (["demo", FADING, "--mcs=9"], "0 to 7"),
        (["demo", "--mcs=2"], "--mcs is for a fading channel"),
        (["demo", "--channel=fading:x"], "as fading:12"),
        (["capacity", FADING], "is for link and demo"),
        (["link", "a=wifi://127.0.0.1:9", LINK[2], "--channel=loss:0"], "needs a fading channel"),
    ],
)
def test_what_does_not_apply_is_refused_in_one_line(capsys, arguments, words):
    assert main(arguments) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line
