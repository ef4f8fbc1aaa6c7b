import pytest

from inc_proto.channel.estimator import ReceptionEstimate


def record(estimate, *patterns, repeats):
    """Each pattern is one receiver's outcomes, oldest first."""
    heard = [int((pattern * repeats)[::-1], 2) for pattern in patterns]
    estimate.record(len(patterns[0]) * repeats, heard, -1)
    return estimate


def test_the_estimate_is_joint():
    apart = record(ReceptionEstimate(2), "10", "01", repeats=2000)
    together = record(ReceptionEstimate(2), "10", "10", repeats=2000)
    assert apart.any_hears(0b01) == together.any_hears(0b01) == pytest.approx(0.5, abs=0.01)
    assert apart.any_hears(0b11) == pytest.approx(1, abs=0.01)
    assert together.any_hears(0b11) == pytest.approx(0.5, abs=0.01)


def test_the_estimate_follows_a_burst_and_then_drift():
    estimate = record(ReceptionEstimate(1), "1", repeats=3000)
    record(estimate, "0", repeats=32)
    assert estimate.any_hears(1) < 0.7
    assert estimate.usually_hears(1) > 0.95
    record(estimate, "1000", repeats=600)
    assert estimate.usually_hears(1) == pytest.approx(0.25, abs=0.01)


def test_an_absent_receiver_is_not_taken_for_a_deaf_one():
    estimate = record(ReceptionEstimate(2), "1", "1", repeats=100)
    estimate.record(1000, [0, 0], observed=0b01)
    assert estimate.usually_hears(1) < 0.1
    assert estimate.usually_hears(2) > 0.95
