"""Logs as people keep them give the channel of the clean trace, or name what is unclear."""

import gzip
import os
from random import Random

import pytest

from inc_proto import Channel, InputError, load_channel
from inc_proto.channel.logs.own_format import LogWriter
from inc_proto.limits import MAX_TRACE_SLOTS

RANDOM = Random(1)
MASKS = [0b11, *(RANDOM.choices(range(4), (1, 2, 3, 4), k=600)), 0b11]
CLEAN = Channel.from_trace(MASKS, 2)


def table(row, header="", no="0", yes="1", masks=MASKS):
    spelled = (no, yes)
    rows = [row.format(n=n, a=spelled[m & 1], b=spelled[m >> 1]) for n, m in enumerate(masks)]
    return "\n".join([header, *rows])


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def load(folder):
    def load(text, spec="log.csv"):
        (folder / spec.partition("#")[0]).write_text(text, "utf-8")
        return load_channel(spec)

    return load


KEPT_AS = {
    "header": table("{a},{b}", "alice,bob"),
    "title and units": table("{n}.5\t{a}\t{b}", "Roof, run 2\n\ntime\talice\tbob\ns\t\t"),
    "a header of words that could be cells": table("{n},{a},{b}", "n,heard,ok"),
    "a title that ends in 1": table("{n} 32 -70 {a} {b}", "Test on roof 1 1"),
    "sequence column": table("{n},{a},{b}", "seq,rx1,rx2"),
    "bare index": table("{n} {a} {b}"),
    "date and time": table("2024-03-15 10:00:00.{n} {a} {b}", "time alice bob"),
    "time and strength": table("17100{n:05}|{a}|-7{b}|{b}", "when|a|rssi|b"),
    "upper case words": table("{a};{b}", "a;b", "FALSE", "TRUE"),
    "yes and no": table('"{a}", "{b}"', "x, y", "No", "Yes"),
    "floats": table("{a},{b}", "", "0.0", "1.0"),
    "numpy": table("{a} {b}", "# a b", "0.000e+00", "1.000e+00"),
    "decimal commas": table("{n},25;{a};{b}", "sep=;\nt;a;b", "0,0", "1,0"),
    "pandas": table("{n},{a},{b}", ",0,1"),
    "pandas without index": table("{a},{b}", "0,1", "False", "True"),
    "numbered receivers": table("{n},{a},{b}", "slot,1,2"),
    "R": table('"{n}" {a} {b}', '"a" "b"', "F", "T"),
    "markdown": table("| {a} | {b} |", "```\n| a | b |\n|---|---|") + "\n```",
    "packed digits": table("{n},{a}{b}", "slot,heard"),
    "packed under a title": table("{a}{b}", "Who heard what"),
    "a constant like digits": table("{a},11,{b}", "a,channel,b"),
    "a broken cell that is not read": table("#REF!,{a},{b}"),
    "a # in the header": table("{n},{a},14,{b}", "seq,a,# Satellites,b"),
    "a # in each row": table("{n},node#2,{a},{b}"),
    "a remark on each row": table("{a},{b} # slot {n}, dry", "a,b"),
    "a pause in the row numbers": table("{n},{a},{b}", "id,a,b").replace("\n601,", "\n900,"),
    "newest first": "seq,a,b\n" + "\n".join(table("{n},{a},{b}").split()[::-1]),
    "no rows where nobody heard": "\n".join(
        row for row in table("{n},{a},{b}", "fcnt,a,b").split() if not row.endswith(",0,0")
    ),
}


@pytest.mark.parametrize("text", KEPT_AS.values(), ids=KEPT_AS)
def test_a_table_gives_the_clean_trace(load, text):
    assert load(text) == CLEAN


@pytest.mark.parametrize("name", ["a.csv", "a.TXT", "a.tsv", "a.log", "a.dat", "a", "a,b #[1].csv"])
def test_the_name_does_not_matter(folder, name):
    (folder / name).write_text(KEPT_AS["header"], "utf-16")
    assert load_channel(name) == CLEAN
    (folder / name).write_text("[[state]]\nloss = [0.3, 0.3]")
    assert load_channel(name) == load_channel("loss:0.3")


def test_a_log_may_be_gzipped(folder):
    packed = gzip.compress(KEPT_AS["header"].encode())
    (folder / "a.csv.gz").write_bytes(packed)
    assert load_channel("a.csv.gz") == CLEAN
    (folder / "a.csv.gz").write_bytes(packed[:-20])
    with pytest.raises(InputError, match="cannot unpack"):
        load_channel("a.csv.gz")


def test_it_says_which_columns_it_took(load):
    said = load(table("{n},{a},-70,{b}", "seq,alice,rssi,bob")).read_as
    assert said == (
        "log.csv: receivers in columns 'alice', 'bob'; sequence numbers in column 'seq';"
        " ignored 'rssi'",
    )


def test_columns_can_be_chosen_ordered_and_inverted(load):
    text = table("{b},0,{a}", "lost b,retries,lost a", no="1", yes="0")
    assert load(text, "log.csv#~Lost A,~1") == CLEAN
    assert load("5,70\n7,71\n8,90\n", "log.csv#1") == Channel.from_trace([1, 0, 1, 1], 1)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (table("{a},{b}", "lost1,lost2"), "'lost1', true may mean lost"),
        (table("{n},{a}", "seq,lost", "FALSE", "TRUE"), "'lost', true may mean lost"),
        (table("{a},0,{b}", "a,retries,b"), "column 'retries' never hears.*choose"),
        ("a,b\n1,0\n1,\n0,1\n1,1", "line 3: expected a 0 or 1 in column 'b', not an empty cell"),
        (table("{a},{b}", "a,b") + "\n1,2", "line 604: .* not '2'"),
        (table("{a},{b}", "a,b") + "\nThe end", "line 604: most rows have 2 columns"),
        ("5,70\n7,71\n8,90\n", "any of '1', '2' could hold sequence numbers"),
        ("seq,node,ok\n" + "".join(f"{n},a,1\n{n},b,0\n" for n in range(9)), "name receivers"),
        ("seq,node,ok\n" + "".join(f"{n},7,1\n{n},8,0\n" for n in range(9)), "'0' is also on"),
        ("\n".join(map(str, [*range(150), *range(90)])), "line 151: .* also on line 1;"),
        ("2\n5\n99999999", "span 99,999,998 slots"),
        ("just\nsome words", "expected a 0 or 1 for each receiver, or a sequence number"),
        ("seq,rssi\n", "holds no slots"),
        ("#VALUE!,5\n11,7\n12,3\n14,7\n15,3", "line 1: expected a sequence number"),
        ("".join(f"1.{n:03};{n % 3 + 5}\n" for n in range(9)), "without points between thousands"),
        ("PK\3\4", "save the log as CSV"),
        ("# inc-proto reception log 2\n", "version 2 is not supported"),
    ],
    ids=lambda value: value[:30],
)
def test_what_is_unclear_is_named(load, text, cause):
    with pytest.raises(InputError, match=cause):
        load(text)


def heard_by(receiver):
    return [number for number, mask in enumerate(MASKS) if mask >> receiver & 1]


LISTED_AS = {
    "bare": lambda numbers: "\n".join(map(str, numbers)),
    "a strength and no header": lambda numbers: "".join(f"{n} {n % 7}\n" for n in numbers),
    "a time and no header": lambda numbers: "".join(f"{9 * n + n % 4} {n}\n" for n in numbers),
    "a first strength below zero": lambda numbers: "".join(
        f"{n},{20 + n % 9 if n else -3}\n" for n in numbers
    ),
    "doubled at another strength": lambda numbers: (
        "seq,lqi\n"
        + "".join(f"{n},{at % 20 + 80}\n" for at, n in enumerate(sorted([*numbers, *numbers[::9]])))
    ),
    "one line": lambda numbers: ", ".join(map(str, numbers)),
    "with more columns": lambda numbers: (
        "ms,Seq No,rssi\n" + "".join(f"{9 * n},{n + 5000},-70\n" for n in numbers)
    ),
    "wrapping at 8 bits": lambda numbers: "\n".join(str((n + 255) % 256) for n in numbers),
    "wrapping at 16 bits": lambda numbers: "\n".join(hex((n - 9) % 65536) for n in numbers),
    "late and doubled": lambda numbers: "\n".join(map(str, [*numbers[1:9], *numbers])),
    "shuffled": lambda numbers: "\n".join(map(str, Random(1).sample(numbers, len(numbers)))),
}


@pytest.mark.parametrize("listing", LISTED_AS.values(), ids=LISTED_AS)
def test_a_list_for_each_receiver_gives_the_clean_trace(folder, listing):
    (folder / "logs").mkdir()
    for receiver, name in enumerate(("rx2.txt", "rx10.txt")):
        (folder / "logs" / name).write_text(listing(heard_by(receiver)))
    for spec in ("logs/rx2.txt,logs/rx10.txt", "logs", "logs/*.txt"):
        assert load_channel(spec) == CLEAN


@pytest.mark.parametrize(
    ("first", "second", "cause"),
    [("2\n3", "7\n9", "do not overlap"), ("2\n3", "1\n0", "cannot be matched")],
)
def test_lists_of_different_runs_are_refused(folder, first, second, cause):
    (folder / "a").write_text(first)
    (folder / "b").write_text(second)
    with pytest.raises(InputError, match=cause):
        load_channel("a,b")


def frames_heard(row, header):
    return "\n".join([header, *(row.format(n=n, late=int(n > 300)) for n in heard_by(0))])


@pytest.mark.parametrize(
    "text",
    [
        frames_heard("{n},1,-90", "id,GPS fix,rssi"),
        frames_heard("{n},9.5,1,14", "id,alt,fix,# Satellites"),
        frames_heard("{n},{late},-90", "seq,GPS fix,rssi"),
        frames_heard("{n} true 1", ""),
        frames_heard("{n},1", "n,fix"),
    ],
    ids=["always on", "# in the header", "on after a while", "two, with no header", "counter n"],
)
def test_a_status_is_not_taken_for_a_receiver_and_the_advice_works(load, text):
    with pytest.raises(InputError, match=r"skips numbers.*write FILE#1 if those gaps"):
        load(text)
    assert load(text, "log.csv#1") == CLEAN.first_receivers(1)


def test_a_counter_of_any_name_can_be_chosen_with_the_receivers(load):
    text = KEPT_AS["no rows where nobody heard"].replace("fcnt", "msg #")
    with pytest.raises(InputError, match="FILE#1,2,3 if both do"):
        load(text)
    assert load(text, "log.csv#1,2,3") == load(text, "log.csv#msg #,a,b") == CLEAN


@pytest.mark.parametrize("names", [("14-a0", "14-b7"), ("7", "12"), ("north", "south")])
@pytest.mark.parametrize(("header", "spec"), [("pkctr", "log.csv#pkctr"), ("seq", "log.csv")])
def test_rows_of_several_receivers_are_not_merged_into_one(load, names, header, spec):
    rows = sorted((n, names[receiver]) for receiver in (0, 1) for n in heard_by(receiver))
    with pytest.raises(InputError, match="'node' seems to name receivers"):
        load(f"node,rssi,{header}\n" + "".join(f"{name},-90,{n}\n" for n, name in rows), spec)


def test_times_are_not_taken_for_sequence_numbers(load):
    with pytest.raises(InputError, match="'ms' seems to hold times"):
        load("ms,rssi\n" + "".join(f"{100 * n + n % 3},-90\n" for n in heard_by(0)))
    on_the_beat = "ms,rssi\n" + "".join(f"{100 * n},-90\n" for n in heard_by(0))
    assert load(on_the_beat) == CLEAN.first_receivers(1)


@pytest.mark.parametrize(
    ("text", "trace"),
    [
        ("-3,0,1\n5,1,1\n4,1,0\n7,1,1", [2, 3, 1, 3]),
        ("5,0,1\n-3,1,1\n4,1,0\n-7,1,1", [2, 3, 1, 3]),
        ("0,1,NaN\n1,1,8.5\n1,0,7.5\n1,1,9.5", [2, 3, 1, 3]),
        ("10,missed,ok\n11,ok,lost\n12,lost,ok\n13,ok,ok", [2, 1, 2, 3]),
    ],
)
def test_a_first_row_of_data_is_read(load, text, trace):
    assert load(text) == Channel.from_trace(trace, 2)


@pytest.mark.parametrize("first", ["17,1,x", "17,TRUE,FLASE", "17,1,0,started"])
def test_a_first_row_with_a_slip_is_named_and_not_taken_for_a_header(load, first):
    with pytest.raises(InputError, match="line 1: "):
        load(f"{first}\n18,TRUE,0\n19,1,1\n20,TRUE,1\n21,1,0")


@pytest.mark.parametrize("nothing", ["", "# Started.\n", "seq,rssi\n"])
def test_an_empty_log_is_left_out_of_a_folder_but_not_of_a_list(folder, nothing):
    (folder / "logs").mkdir()
    (folder / "logs/b").write_text(nothing)
    for receiver, name in enumerate("ac"):
        (folder / "logs" / name).write_text(LISTED_AS["bare"](heard_by(receiver)))
    channel = load_channel("logs")
    assert channel == CLEAN
    assert channel.read_as[0] == "logs/b holds no slots, and is left out"
    with pytest.raises(InputError, match="logs/b: "):
        load_channel("logs/a,logs/b,logs/c")


def test_own_logs_count_only_where_all_receivers_took_part(folder):
    first, second = LogWriter(folder / "a", print), LogWriter(folder / "b", print)
    first.note(b"alone", 0, 50)
    first.note(b"both", 10, 90)  # The second has yet to join.
    for writer, numbers in ((first, heard_by(0)), (second, heard_by(1))):
        for number in numbers:
            writer.note(b"both", 100 + number, 1)
    second.note(b"both", 100 + len(MASKS), 70)  # The first has finished.
    first.close()
    second.close()
    assert load_channel("a,b") == CLEAN


def test_an_own_log_stops_while_it_can_still_be_read(folder, capsys):
    writer = LogWriter(folder / "a", print)
    for first in (0, MAX_TRACE_SLOTS - 2, MAX_TRACE_SLOTS):
        writer.note(b"s", first, 2)
    writer.close()
    assert capsys.readouterr().out.count("is full") == 1
    assert len(load_channel("a").states[0][0].trace) == MAX_TRACE_SLOTS


def test_an_own_log_replaces_only_its_own_kind(folder):
    (folder / "notes").write_text("precious")
    with pytest.raises(InputError, match="not a reception log"):
        LogWriter(folder / "notes", print)
    assert (folder / "notes").read_text() == "precious"
    for number in (3, 4):
        writer = LogWriter(folder / "a", print)
        writer.note(b"s", number, 1)
        writer.close()
    assert (folder / "a").read_text().splitlines()[1:] == ["4"]


@pytest.mark.skipif(not os.access("/dev/full", os.W_OK), reason="needs /dev/full")
def test_a_full_disk_stops_the_log_and_raises_nothing(folder, capsys):
    writer = LogWriter(folder / "/dev/full", print)
    writer.note(b"s", 0, 10_000)
    writer.close()
    assert capsys.readouterr().out.count("No space left") == 1
