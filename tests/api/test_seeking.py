import random

import pytest
from hypothesis import given
from hypothesis import strategies as st

from codecfilt.api.seeking import RandomAccess

WARM_UP, DISORDER = 24, 6


class Source:
    """Its frames are their number, and where their run began."""

    def __init__(self, broken=None):
        self.made, self.open, self.broken = 0, 0, broken

    def starting_at(self, start):
        self.open += 1
        try:
            for number in range(start, 1000):
                if number == self.broken:
                    self.broken = None
                    raise OSError("once")
                self.made += 1
                yield number, start
        finally:
            self.open -= 1


@given(st.lists(st.integers(0, 150)))
def test_any_frame_is_warmed_up_and_few_runs_are_held(numbers):
    source = Source()
    frames = RandomAccess(source.starting_at, WARM_UP, DISORDER)
    for wanted in numbers:
        before, (number, start) = source.made, frames.get(wanted)
        assert number == wanted and start <= max(wanted - WARM_UP, 0)
        assert source.open <= 2 and source.made - before <= WARM_UP + DISORDER + 1
    frames.close()
    assert source.open == 0


def test_nearly_in_order_is_one_run_and_two_places_are_two():
    source, rng = Source(), random.Random(0)
    frames = RandomAccess(source.starting_at, WARM_UP, DISORDER)
    for number in sorted(range(300), key=lambda number: number + rng.uniform(0, DISORDER)):
        assert frames.get(number) == (number, 0) and frames.get(number + 500)[0] == number + 500
    assert source.made <= 600 + WARM_UP + DISORDER


def test_an_error_spoils_no_later_request():
    frames = RandomAccess(Source(broken=3).starting_at, WARM_UP, DISORDER)
    with pytest.raises(OSError, match="once"):
        frames.get(5)
    assert frames.get(5) == (5, 0)
