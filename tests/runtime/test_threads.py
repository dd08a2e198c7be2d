import operator

import pytest

from cdajax.runtime import threads


@pytest.mark.parametrize("count", [1, 5, 8, 29])
def test_results_are_joined_in_one_order_on_any_number_of_cores(count, monkeypatch):
    orders = []
    for cores in (1, 2, 3, 64):
        monkeypatch.setattr(threads, "count_cores", lambda cores=cores: cores)
        orders.append(threads.map_reduce(lambda item: [item], operator.add, range(count)))
    assert sorted(orders[0]) == list(range(count)) and orders == [orders[0]] * 4
