from aiolobac.mstp.membership import Membership


def reports(present_at, seconds):
    membership, heard = Membership(), {}
    for second in range(seconds):
        heard |= dict.fromkeys(present_at(second), second - 0.5)
        yield from map(str, membership.check(heard, second))


def test_a_station_missed_or_forged_once_is_no_news():
    assert list(reports(lambda second: {5: [2], 8: [2, 3, 99]}.get(second, [2, 3]), 20)) == []


def test_a_trunk_that_flaps_is_no_flood_and_its_last_state_is_told():
    def present(second):
        return [2] if second % 10 >= 5 and second < 600 else [2, 3, 4]

    told = list(reports(present, 700))
    assert told[:2] == ["stations 3, 4 left the ring", "stations 3, 4 joined the ring"]
    assert told[-1] == told[1]
    assert len(told) <= 6 + 700 / 30
