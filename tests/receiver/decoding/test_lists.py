import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from rxd.receiver.decoding.lists import best_first


@given(st.lists(st.lists(st.integers(1, 9), max_size=3), max_size=4))
def test_best_first_lists_every_cheap_choice_once_and_in_order(steps):
    deficits = [np.cumsum([0, *each]).tolist() for each in steps]
    totals = [0]
    for costs in deficits:
        totals = [total + cost for total in totals for cost in costs]
    assert [cost for cost, _ in best_first(deficits, 12)] == sorted(total for total in totals if total <= 12)
