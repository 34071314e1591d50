"""Sharing work out among threads."""

import threading

import pytest

from nipype_r2qsm._core import Spares, each
from nipype_r2qsm.parallel import threads


def test_results_keep_their_order_and_two_threads_share_the_work():
    both_at_work = threading.Barrier(2, timeout=30)

    def square(number):
        both_at_work.wait()
        return number**2

    with threads(2):
        assert each(square, range(6)) == [0, 1, 4, 9, 16, 25]


def test_the_first_item_that_fails_gives_the_error():
    second_has_failed = threading.Event()

    def fail(number):
        if number == 0:
            second_has_failed.wait(30)
        second_has_failed.set()
        raise ValueError(f"item {number}")

    with threads(2), pytest.raises(ValueError, match="item 0"):
        each(fail, range(4))


def test_a_spare_serves_one_borrower_at_a_time_and_is_used_again():
    spares = Spares(object)
    with spares.borrowed() as first, spares.borrowed() as second:
        assert first is not second
    with spares.borrowed() as third:
        assert third in (first, second)
