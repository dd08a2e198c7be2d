import operator

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from cdajax.runtime import threads


@pytest.mark.parametrize("count", [1, 5, 8, 29])
def test_results_are_joined_in_one_order_on_any_number_of_cores(count, monkeypatch):
    orders = []
    for cores in (1, 2, 3, 64):
        monkeypatch.setattr(threads, "count_cores", lambda cores=cores: cores)
        orders.append(threads.map_reduce(lambda item: [item], operator.add, range(count)))
    assert sorted(orders[0]) == list(range(count)) and orders == [orders[0]] * 4


@pytest.mark.parametrize("cores, allowed, expected", [(2, 2, 1), (4, 2, 2), (4, 1, 1)])
def test_blas_gets_a_threads_share_and_then_what_it_had(cores, allowed, expected, monkeypatch):
    def blas_threads():
        return {library["num_threads"] for library in threadpool_info() if library["user_api"] == "blas"}

    monkeypatch.setattr(threads, "count_cores", lambda: cores)
    threads.together(int)  # loads every library
    with threadpool_limits(allowed, "blas"):
        nested = threads.together(blas_threads, lambda: threads.together(blas_threads)[0])
        assert nested == [{expected}] * 2 and blas_threads() == {allowed}
