import json
import os
import re
import signal
import sys
from pathlib import Path

import pytest

from inc_proto.protocol.settings import SenderSettings
from tests.commands import eventually


@pytest.mark.parametrize("field", [2, 256, 65536, 257])
def test_two_files_arrive_exactly_in_each_field(start, make, tmp_path, field):
    first, second = make("first", 1_500_000), make("second file", 1_500_001)
    demo = start("demo", first, second, "--out", "out", "--field", field, "--json")
    report = json.loads(demo.succeeds())
    assert (tmp_path / "out/rx1/first").read_bytes() == first.read_bytes()
    assert (tmp_path / "out/rx2/second file").read_bytes() == second.read_bytes()
    assert report["verified"] is True
    assert report["capacity"] == pytest.approx(1, abs=0.001)
    assert report["slots"] >= report["sender"]["transmissions"] - 12
    assert report["packets_per_slot"] == pytest.approx(report["packets"] / report["slots"])
    assert report["operations"]["Reactive-Coding"] > 100


@pytest.mark.usefixtures("transport")
def test_four_receivers_over_a_faulty_link(start):
    faults = (
        "--delay=2ms --jitter=2ms --duplication=0.05 --corruption=0.02 --ack-loss=0.2 --rate=50M"
    )
    table = start("demo", "--receivers=4", "--size=400k", *faults.split()).succeeds().decode()
    for words in (
        "packets per slot",
        "routing",
        "of capacity",
        "state announced",
        "Group-XOR",
        "all copies are exact",
    ):
        assert words in table


def test_on_a_half_duplex_link_acks_take_airtime(start):
    line = "demo --half-duplex=1ms --rate=10M --size=100k --json"
    report = json.loads(start(*line.split()).succeeds())
    link = report["link"]
    assert (report["verified"], report["announced"]) == (True, False)
    assert link["uplink_seconds"] > 8 * link["uplink_bytes"] / 10e6 > 0
    assert link["key_ups"] > link["collisions"]


def test_a_copy_is_replaced_only_on_request_and_the_medium_is_recorded(start, make, tmp_path):
    source, copy = make("file", 5000), tmp_path / "out/rx1/file"
    copy.parent.mkdir(parents=True)
    copy.write_text("mine")
    start("demo", source, "--out=out", "--quiet").fails(1, "--overwrite")
    assert copy.read_text() == "mine"
    summary = start("demo", source, "--out=out", "--overwrite", "--pcap=run.pcap").succeeds()
    assert b"so few packets" in summary
    assert copy.read_bytes() == source.read_bytes()
    assert (tmp_path / "run.pcap").stat().st_size > 5000


def test_only_what_crossed_the_link_counts(start, tmp_path):
    def demo(*options):
        return start("demo", "--size=1M", "--out=copies", "--quiet", *options).succeeds()

    demo()
    again = demo().decode()
    assert "2.0 MB did not have to cross" in again and "per slot" not in again
    (tmp_path / "copies/rx2/random-2.bin").unlink()
    report = json.loads(demo("--json"))
    assert report["bytes"] == report["bytes_spared"] == 10**6
    assert report["capacity"] == pytest.approx(0.75)  # Of one receiver alone.
    assert 0.6 < report["packets_per_slot"] < 0.8


def test_the_baseline_knows_what_the_sender_knows(start, tmp_path):
    (tmp_path / "swapping.toml").write_text(
        "transitions = [[0.6, 0.4], [0.4, 0.6]]\n"
        "[[state]]\nloss = [0.1, 0.7]\n[[state]]\nloss = [0.7, 0.1]\n"
    )
    demo = start("demo", "--size=3M", "--channel=swapping.toml", "--unannounced", "--json")
    report = json.loads(demo.succeeds())
    assert report["routing"] == pytest.approx(0.6)  # Told each state, it would reach 0.9.
    assert report["gain"] > 0.1
    assert not report["announced"] and not report["bound_is_tight"]


def test_the_gain_counts_file_bytes(start):
    report = json.loads(start("demo", "--receivers=8", "--size=300k", "--json").succeeds())
    uncoded = SenderSettings(("a", "b"), "routing").packet_size
    assert report["sender"]["packet_size"] <= uncoded - 28
    assert report["gain"] == pytest.approx(8 * 300_000 / report["slots"] / (0.5 * uncoded) - 1)
    assert report["gain"] < report["packets_per_slot"] / 0.5 - 1.02


def test_an_outage_is_ridden_out_and_counted_and_a_bound_is_called_one(start, tmp_path):
    (tmp_path / "outage.txt").write_text("11\n" * 100 + "00\n" * 3000 + "11\n" * 2000)
    summary = start("demo", "--size=300k", "--channel=outage.txt").succeeds().decode()
    assert 3400 < int(re.search(r"in ([\d,]+) slots", summary)[1].replace(",", "")) < 3700
    assert "outer bound" in summary and "capacity" not in summary
    assert "state not announced" in summary


def test_one_file_for_all_goes_once_and_counts_once(start, make, tmp_path):
    file = make("image", 2_000_000)
    options = "--same", "--receivers=3", "--channel=loss:0.3", "--out=out", "--json"
    report = json.loads(start("demo", file, *options).succeeds())
    assert (tmp_path / "out/rx3/image").read_bytes() == file.read_bytes()
    assert report["same"] and report["bytes"] == 2_000_000
    assert report["capacity"] == pytest.approx(0.7)
    assert report["routing"] < 0.55 < report["packets_per_slot"] < 0.72


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGKILL])
def test_no_process_is_left_behind(start, make, tmp_path, number):
    files = make("a", 10_000_000), make("b", 10_000_000)
    scratch = os.environ | {"TMPDIR": str(tmp_path)}  # A killed demo cannot remove its own.
    options = "--channel=loss:0", "--rate=10M", "--out=out", "--quiet"
    demo = start("demo", *files, *options, env=scratch)
    eventually(lambda: any(tmp_path.glob("out/rx1/.*inc-part")) or demo.poll())
    children = Path(f"/proc/{demo.pid}/task/{demo.pid}/children").read_text().split()
    assert len(children) == 4
    demo.send_signal(number)
    status, _, error = demo.result()

    def running(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    if number == signal.SIGINT:
        assert (status, error) == (130, "inc-proto: interrupted\n")
        assert not any(map(running, children))
    eventually(lambda: not any(map(running, children)))
    assert not (tmp_path / "out/rx1/a").exists()
