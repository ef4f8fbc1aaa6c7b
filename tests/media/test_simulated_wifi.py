"""The commands on ns-3's Wi-Fi, by injection and by UDP multicast."""

import pytest

from inc_proto import generate_keys
from tests.conftest import skip_for
from tools.wifi import lan


@pytest.mark.parametrize(
    ("address", "both", "sending"),
    [
        ("wifi:mon0", [], []),
        (f"{lan.GROUP}:9000", [], []),
        ("wifi:mon0", ["--one-way"], ["--mcs=1", "--loss=0.6"]),
    ],
)
def test_copies_are_exact(start, make, tmp_path, monkeypatch, address, both, sending):
    skip_for(lan.obstacle())
    monkeypatch.setenv("XDG_STATE_HOME", str(tmp_path))
    with lan.channel([25, 18]) as air:
        generate_keys(air.receivers, tmp_path / "keys")
        files = {name: make("all" if both else f"for-{name}", 150_000) for name in air.receivers}
        receivers = [
            start(
                "receive", name, f"--listen={address}", f"--key=keys/{name}.key", f"--out={name}",
                "--once", *both, prefix=air.on(name),
            )
            for name in files
        ]  # fmt: skip
        assert {receiver.address() for receiver in receivers} == {address}
        paths = (f"{name}={path}" for name, path in files.items())
        options = f"--to={address}", "--key=keys/sender.key", *both, *sending
        for command in (start("send", *paths, *options, prefix=air.on("sender")), *receivers):
            command.succeeds()
        counters = air.counters()
    assert counters["down_bytes"] > 150_000
    assert bool(counters["up_frames"]) != bool(both)
    for name, path in files.items():
        assert (tmp_path / name / path.name).read_bytes() == path.read_bytes()
