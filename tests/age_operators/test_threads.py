import threading

import numpy as np
import pytest

from age_operators import threads


@pytest.mark.parametrize("count", [3, 6, 30, 33])
def test_an_array_is_made_in_whole_groups_of_rows(count):
    whole, asked = np.arange(2.0 * count).reshape(count, 2), []
    found = threads.by_rows(lambda rows: asked.append(rows) or whole[rows], count, 20_000, 3)
    assert np.array_equal(found, whole)
    assert all(rows.start % 3 == rows.stop % 3 == 0 for rows in asked)
    assert (len(asked) > 1) == (count > 12)


def test_only_one_thread_is_lent_and_its_error_reaches_the_caller(monkeypatch):
    monkeypatch.setattr(threads, "_cores", lambda: 2)

    def pair():
        return threads.side_by_side(threading.get_ident, threading.get_ident)

    with pytest.raises(ZeroDivisionError):
        threads.side_by_side(int, lambda: 1 / 0)
    mine, theirs = threads.side_by_side(pair, pair)
    assert mine[0] == mine[1] != theirs[0] == theirs[1]
