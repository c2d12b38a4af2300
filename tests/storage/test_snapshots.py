import lqinfer as lq
from tests.saved_streams import FIXTURES, with_history


def test_a_history_of_format_1_is_counted_in_units():
    est = lq.load(FIXTURES / "version_1_history.nc")
    *earlier, _ = est.partial_fit(with_history()[1][0]).get_results()._ensemble.history()
    assert earlier[0].extent.counts == {"units": min(earlier[0].df + 1, est.n_replicas)}
    assert lq.plot_convergence(est, method="anytime").get_title().endswith("anytime intervals: u0")
