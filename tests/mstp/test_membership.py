from aiolobac.mstp.membership import Membership


def reports(present_at, seconds):
    membership, heard = Membership(), {}
    for second in range(seconds):
        heard |= dict.fromkeys(present_at(second), second - 0.5)
        yield from map(str, membership.check(heard, second))


def test_a_station_missed_or_forged_once_is_no_news():
    assert list(reports(lambda second: {5: [2], 8: [2, 3, 99]}.get(second, [2, 3]), 20)) == []


def test_every_change_on_a_trunk_that_flaps_is_reported():
    told = list(reports(lambda second: [2] if second % 10 >= 5 else [2, 3, 4], 105))
    assert told == ["stations 3, 4 left the ring", "stations 3, 4 joined the ring"] * 10
