"""What `send` shows while it works."""

import pytest
from rich.cells import cell_len

from inc_proto.cli.transfer.progress import RateMeter, TimeLeft
from inc_proto.cli.transfer.progress_layout import AWAITED, Row, as_lines, as_screen
from tests.commands import ANY_PORT


def fleet(name="station-{:02}"):
    rows = [Row(name.format(n), 10**6, 4 * 10**6, 1e6, "", "loss 30%") for n in range(1, 31)]
    return [*rows, *(Row(name.format(n), 0, 4 * 10**6, 0, AWAITED) for n in (31, 32))]


def test_32_receivers_fit_80_by_24_with_a_total_and_those_awaited():
    *rows, total, waiting = lines = as_screen(fleet(), 80, 22)
    assert len(lines) <= 22
    assert all(f"station-{n:02}" in "".join(rows) for n in range(1, 33))
    assert "".join(rows).count("25%   1.0 Mbit/s") == 30
    assert total == "total: 30.0 MB of 128.0 MB, 30.0 Mbit/s, 0 of 32 done"
    assert waiting == "waiting for station-31, station-32"


@pytest.mark.parametrize("name", ["r{}", "a-very-long-name-" * 3 + "{:02}", "観測所の装置{:02}"])
@pytest.mark.parametrize(("width", "height"), [(80, 22), (200, 60), (40, 10), (12, 3)])
def test_no_screen_overflows(name, width, height):
    lines = as_screen(fleet(name), width, height)
    assert len(lines) <= height
    assert max(map(cell_len, lines)) <= width


@pytest.mark.parametrize("gap", [0.1, 2.0, 7.0])
def test_a_count_that_moves_in_steps_reads_its_true_rate_until_it_stops(gap):
    meter = RateMeter()
    for tenth in range(400):
        rate = meter.bits_per_second(count := int(tenth / 10 / gap + 1e-9) * 1000, tenth / 10)
        assert tenth < 150 or rate == pytest.approx(8000 / gap, rel=0.05)
    assert meter.bits_per_second(count, 300) < 800 / gap


def test_send_names_the_receiver_that_has_not_answered(start, make):
    address = start("receive", "a", "--listen", ANY_PORT, "--out=out", "--quiet").address()
    sender = start("send", f"a={make('file', 10)}", "b=file", "--to", address, "--timeout=30")
    lines = iter(sender.stderr)
    assert any(line.startswith(b"total: 10 B of 20 B") for line in lines)
    assert next(lines) == b"waiting for b\n"


def test_the_time_left_counts_down_through_a_radios_bursts():
    clock, total = TimeLeft(), 300_000
    for now in range(290):
        done = now // 30 * 30_000
        left = clock.seconds(done, total, now, done)
        assert left == (None if now < 30 else pytest.approx(300 - now))
    assert TimeLeft().seconds(5, 10, 0, 5) is None


@pytest.mark.parametrize(
    ("left", "words"), [(2, "5 s"), (47, "45 s"), (200, "3 min"), (4000, "1 h 7 min")]
)
def test_the_time_left_is_in_round_words(left, words):
    rows = [Row("a", 1000, 9000, 9600, "", "loss 10%", left)]
    assert as_lines(rows) == [f"a: 1.0 kB of 9.0 kB, 9.6 kbit/s, loss 10%, about {words} left"]
    assert as_screen(rows, 80, 22)[0].endswith(f"about {words} left")
