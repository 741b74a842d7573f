from rxd import Channel
from rxd.scheduling.costs import total_cost
from rxd.service.load import Load, estimate_load


def test_the_cost_grows_with_channels_spreading_factors_rate_and_traffic():
    one, base = [Channel(sfs=(7,))], total_cost([Channel(sfs=(7,))], 1e6, 0)
    assert total_cost(one * 2, 1e6, 0) > base
    assert total_cost([Channel()], 1e6, 0) > base
    assert total_cost(one, 2e6, 0) > base
    load = estimate_load(one * 100, 1e6)
    assert 0 < load.quiet < load.busy


def test_the_warning_asks_for_workers_only_where_there_are_cores():
    assert Load(0.3, 0.5).warning(1, 1) is None
    assert Load(1.0, 1.4).warning(2, 4) is None
    assert "workers = 2" in Load(1.0, 1.4).warning(1, 4)
    assert "workers" not in Load(1.0, 1.4).warning(4, 1)
