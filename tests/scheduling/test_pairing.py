from inc_proto.channel.estimator import ReceptionEstimate
from inc_proto.scheduling.pairing import choose_pairs
from tests.channel.test_estimator import record


def test_pairs_join_receivers_that_hear_what_the_other_misses():
    estimate = record(ReceptionEstimate(5), "1100", "1010", "1111", "0101", "0011", repeats=100)
    assert choose_pairs(range(5), estimate.usually_hears) == [(0, 4), (1, 3)]
    assert choose_pairs(range(5), estimate.usually_hears, current=[(0, 1), (3, 4)]) == [
        (0, 4),
        (1, 3),
    ]


def test_pairs_stay_when_others_are_no_better():
    estimate = record(ReceptionEstimate(4), *["1"] * 4, repeats=100)
    for current in ([(0, 1), (2, 3)], [(0, 2), (1, 3)]):
        assert choose_pairs(range(4), estimate.usually_hears, current) == current
