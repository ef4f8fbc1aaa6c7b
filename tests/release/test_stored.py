"""What a release stored opens whole. Its key files are also used in test_peers.py."""

import gzip
import json
import subprocess

import pytest

from inc_proto import load_channel, load_key
from tests.commands import ANY_PORT, eventually, partial_bytes
from tests.release.promises import EXTENDED, without_additions
from tools import release

CHANNEL_FILES = {
    "iid.toml": b"version = 1\n[[state]]\nfrequency = 0.25\nreception = [0, 0.5, 0.5, 0]\n"
    b"[[state]]\nfrequency = 0.75\n[[state.mode]]\nloss = [0.05, 0.1]\n"
    b"[[state.mode]]\nairtime = 0.333\nloss = [0.6, 0.8]\n",
    "periodic.toml": b'process = "periodic"\nsequence = [0, 1, 1]\n'
    b"[[state]]\nloss = [0.1, 0.2, 0.3]\n[[state]]\nloss = [0.5, 0.6, 0.7]\n",
    "utf-16.toml": "[[STATE]]\r\nLoss = [0.1, 0.4]\r\n".encode("utf-16"),
    "plain.trace": b"# first, second, third\n110\n011\n\n001 # caf\xe9\n",
    "separated.trace": b"0,1\r\n1;1\r\n1\t0\r\n0 0\r\n",
    # Its first column counts, as a column of sequence numbers would.
    "counting.trace": b"0,1,1\n1,0,1\n",
}
LATER_CHANNEL_FILES = {
    "markov.toml": b"transitions = [[0.9, 0.1], [0.3, 0.7]]\n"
    b"[[state]]\nloss = [0.1, 0.2]\n[[state]]\nloss = [0.5, 0.6]\n",
    "named.csv": b"time,alice,bob\n0.5,TRUE,FALSE\n1.5,FALSE,TRUE\n2.5,TRUE,TRUE\n",
    "packed.trace.gz": gzip.compress(b"110\n011\n001\n"),
}
DESCRIBE_CHANNELS = """
import sys
from inc_proto import load_channel
for channel in map(load_channel, sys.argv[1:]):
    sets = range(1, 1 << channel.receivers)
    modes = [[(m.airtime, [m.any_hears(s) for s in sets]) for m in each] for each in channel.states]
    print(channel.receivers, [round(f, 9) for f in channel.frequencies], modes)
"""


def assert_same_channels(trees, version, folder, specs):
    old, new = (
        subprocess.check_output(
            [*release.python(trees[side]), "-c", DESCRIBE_CHANNELS, *specs], cwd=folder, text=True
        ).splitlines()
        for side in (version, "now")
    )
    assert len(old) == len(specs)
    assert new == old


def test_key_files_load_and_take_a_further_receiver(sides, version, tmp_path):
    sides[version]("keygen", "a", "b", "--out=keys").succeeds()
    if version in EXTENDED:
        sides[version]("keygen", "b", "--out=keys", "--remove").succeeds()
        sides[version]("keygen", "b", "--out=keys", "--add").succeeds()
    stored = json.loads((tmp_path / "keys/sender.key").read_text())

    def assert_loads(file, names):
        key = load_key(tmp_path / f"keys/{file}.key")
        assert key.group.hex() == stored["group"]
        assert {name: secret.hex() for name, secret in key.receivers.items()} == {
            name: stored["receivers"][name] for name in names
        }

    for file, names in {"sender": "ab", "a": "a", "b": "b"}.items():
        assert_loads(file, names)
    sides["now"]("keygen", "c", "--out=keys", "--add").succeeds()
    stored["receivers"]["c"] = load_key(tmp_path / "keys/c.key").receivers["c"].hex()
    assert_loads("sender", "abc")


def test_channel_files_and_presets(trees, version, tmp_path):
    files = CHANNEL_FILES | (LATER_CHANNEL_FILES if version in EXTENDED else {})
    for name, content in files.items():
        (tmp_path / name).write_bytes(content)
    presets = "two-state four-state four-state-skewed four-state-periodic rate-adaptation"
    specs = [*files, trees[version] / "examples/fading.toml", *presets.split(), "loss:.1,.4"]
    assert_same_channels(trees, version, tmp_path, specs + ["bursty:0.3,5"] * (version in EXTENDED))


@pytest.mark.parametrize("version", EXTENDED)
def test_reception_logs_alone_and_beside_ours(sides, trees, version, make, tmp_path):
    options = "--listen", ANY_PORT, "--once", "--quiet"
    listening = {
        name: sides[side]("receive", name, f"--out={name}", f"--log={name}.log", *options)
        for name, side in zip("abc", (version, version, "now"), strict=True)
    }
    addresses = [f"{name}={each.address()}" for name, each in listening.items()]
    link = sides[version]("link", *addresses, "--listen", ANY_PORT, "--channel=loss:0.2,0.5,0.3")
    paths = [f"{name}={make(f'for-{name}', 600_000)}" for name in listening]
    sides[version]("send", *paths, "--to", link.address()).succeeds()
    for each in listening.values():
        each.succeeds()
    assert_same_channels(trees, version, tmp_path, ["a.log", "a.log,b.log"])
    mode = load_channel(",".join(f"{tmp_path}/{name}.log" for name in "abc")).states[0][0]
    assert [mode.any_hears(one) for one in (1, 2, 4)] == pytest.approx([0.8, 0.5, 0.7], abs=0.07)


@pytest.mark.parametrize(
    ("version", "options"),
    [
        *((version, "") for version in release.COMMITS),
        *((version, "--same --delay=50ms") for version in EXTENDED),
    ],
)
def test_a_capture_is_dissected_as_before(sides, version, options):
    sides[version]("demo", "--size=60k", "--quiet", "--pcap=run.pcap", *options.split()).succeeds()
    running = [sides[side]("dissect", "run.pcap", "--json") for side in (version, "now")]
    old, new = (json.loads(each.succeeds()) for each in running)
    assert len(old["frames"]) > 40
    assert without_additions(new, old) == old


@pytest.mark.parametrize("same_sender", [True, False])
def test_a_half_finished_copy(sides, version, make, tmp_path, same_sender):
    data, out = make("file", 4_000_000).read_bytes(), tmp_path / "out"
    receive = "receive", "a", "--listen", ANY_PORT, "--out=out", "--once", "--quiet", "--json"
    listening = sides[version](*receive)
    sending = sides[version]("send", "a=file", "--to", listening.address(), "--rate=20M")
    eventually(lambda: partial_bytes(out) > 1_500_000)
    for process in (sending, listening):
        process.kill()
        process.wait()
    lacking = len(data) - partial_bytes(out)

    listening = sides["now"](*receive)
    sender = version if same_sender else "now"
    sides[sender]("send", "a=file", "--to", listening.address()).succeeds()
    assert 0 < json.loads(listening.succeeds())["transferred"] <= lacking
    assert [path.name for path in out.iterdir()] == ["file"]
    assert (out / "file").read_bytes() == data
