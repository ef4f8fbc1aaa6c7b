import logging

from inc_proto.notices import Notices

log = logging.getLogger("inc_proto.test")


def test_a_fault_is_logged_once_until_it_is_over(caplog):
    notices = Notices(log)
    for message in "ababab":
        notices.warn(message)
    assert (notices.clear(), notices.clear()) == (True, False)
    notices.warn("a")
    assert caplog.messages == list("aba")


def test_a_topic_is_news_again_only_after_a_silence(caplog):
    times = iter([0, 9, 18, 29])
    notices = Notices(log, memory=10, clock=times.__next__)
    for number in range(4):
        notices.warn(f"bad packet {number}", topic="bad packet")
    assert caplog.messages == ["bad packet 0", "bad packet 3"]


def test_the_topics_remembered_are_bounded_and_the_frequent_one_stays():
    notices = Notices(log)
    assert sum(notices.is_news(topic) for n in range(1000) for topic in (n, "frequent")) == 1001
    assert notices.is_news(0)
