from inc_proto.protocol.sending.feedback.departures import Departures


def test_frames_with_no_number_do_not_move_an_earlier_batch():
    """That would shorten its round trip, and every later one would seem to have met a queue."""
    departures = Departures(0)
    departures.add(2, 3000, True, 1.0)
    departures.restamp(1.001)
    departures.add(2, 3080, True, 1.3)
    departures.restamp(1.301)
    assert departures.of(1).sent_at == 1.001
