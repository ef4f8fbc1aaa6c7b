"""The stated chance of failure, against real frames and the real decoder."""

from random import Random

import pytest

from inc_proto.coding.coefficients import selection
from inc_proto.coding.linear import BlockDecoder
from inc_proto.protocol.one_way.provision import RISK, Provision, failure_chance, frames_for


def fails(packets, frames, loss, random):
    decoder, first = BlockDecoder(packets, 1), random.getrandbits(32)
    for at in range(frames):
        if decoder.lacking and random.random() >= loss:
            if at < packets:
                decoder.add_packet(at, b"")
            else:
                decoder.add_sum(selection(first + at, packets), b"")
    return decoder.lacking > 0


@pytest.mark.parametrize(("packets", "loss"), [(10, 0.5), (40, 0.1), (150, 0.3)])
def test_blocks_fail_about_as_often_as_stated_and_no_more(packets, loss):
    """At a risk that a short run can measure."""
    frames, random, runs = frames_for(packets, loss, 0.05), Random(1), 1500
    stated = runs * failure_chance(packets, frames, loss)
    failed = sum(fails(packets, frames, loss, random) for _ in range(runs))
    assert stated / 4 < failed < stated + 3 * stated**0.5


@pytest.mark.parametrize("blocks", [1, 8, 700])
def test_the_risk_is_for_the_whole_broadcast(blocks):
    (frames,) = Provision(0.3, blocks, 0).frames([1024], is_all=False)
    assert (
        failure_chance(1024, frames, 0.3) <= RISK / blocks < failure_chance(1024, frames - 1, 0.3)
    )


def test_a_fade_costs_a_slow_link_little():
    fast, slow = (
        Provision(0.1, 2, seconds).frames([45], is_all=True)[0] for seconds in (6e-4, 0.2)
    )
    assert slow == frames_for(45, 0.1, RISK / 2) < 400 < fast
