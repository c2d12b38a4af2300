import csv
import io
import re
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter
from statsmodels.iolib.summary import Summary

import lqinfer as lq
from lqinfer.cli.commands import _as_csv
from tests.helpers import estimator, simulate, unit_cost

NAMES = ["<b>x</b>", "a_b$", "=1+1", r"_$\bad{$"]
PLOTS = [
    lq.plot_gains,
    lq.plot_replicas,
    lq.plot_convergence,
    lq.plot_excess_cost,
    lq.plot_residuals,
]


@pytest.fixture(scope="module")
def awkward():
    x, u = simulate(0.5 * np.eye(3), np.ones((3, 1)), 30, 20)
    x += (
        np.random.default_rng(1).normal(size=(30, 21, 3)).cumsum(axis=1)
        * np.tile([1, -1, 0], 7)[:, None]
    )
    est = estimator(unit_cost(3, 1), lq.LeastSquares(), history=True, n_replicas=200)
    logs = lq.Trajectories(x, u, NAMES[:2] + NAMES[3:], NAMES[2:3])
    return est.fit(logs[:15]).partial_fit(logs[15:])


class Page(HTMLParser):
    def __init__(self, source):
        super().__init__()
        self.text, self.links = "", []
        self.feed(source)

    def handle_data(self, data):
        self.text += data

    def handle_starttag(self, tag, attributes):
        self.links += [value for name, value in attributes if name in ("src", "href")]


def test_summary_says_what_it_is(fitted):
    summary = fitted.summary(baseline=0.1, full=True)
    assert isinstance(summary, Summary) and summary.tables[1][1][3].data.startswith(
        f"{fitted.gain_[0, 0, 0]:.4g}"
    )
    for form in (summary.as_text(), Page(summary.as_html()).text, summary.as_csv()):
        for phrase in (
            "dynamics unknown",
            "u = -K[t] x",
            "50 episodes",
            "intervals mean",
            "Excess cost",
            "baseline",
        ):
            assert phrase in form
    assert summary.as_latex().count(r"\begin{tabular}") == len(summary.tables)


def test_summary_stays_readable_at_a_long_horizon(fitted):
    long = fitted.with_cost(lq.benchmark_system(horizon=200).cost)
    lines = str(long.summary()).splitlines()
    assert len(lines) <= 32 and max(map(len, lines)) <= 88
    assert len(long.summary(stages="all").tables[1]) == 1 + 200 * 8


def test_names_stay_text(awkward, tmp_path):
    awkward.report(tmp_path / "page.html")
    source, summary = (tmp_path / "page.html").read_text(encoding="utf-8"), awkward.summary()
    assert "<b>x</b>" in summary.warnings[0]
    for html in (source, summary.as_html()):
        assert "<b>x</b>" not in html and all(name in Page(html).text for name in NAMES)
    assert all(link.startswith("data:") for link in Page(source).links)
    latex = summary.as_latex()
    assert (
        r"a\_b\$" in latex
        and r"\textless{}b" in latex
        and not re.search(r"(?<!\\)[$_%]|\\bad", latex)
    )
    for table in (summary.as_csv(), _as_csv(awkward, 0.05)):
        cells = {cell for row in csv.reader(io.StringIO(table)) for cell in row}
        assert "'=1+1" in cells and "=1+1" not in cells


def test_notebook_display(fitted):
    def shown(thing):
        return DisplayFormatter().format(thing)[0]

    assert "Gains K[t]" in shown(fitted)["text/html"]
    assert set(shown(fitted.summary())) == {"text/plain", "text/html"}
    assert "BootstrapPGEstimator" in shown(estimator(unit_cost(1, 1)))["text/html"]


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_take_and_return_axes(awkward, plot):
    made, (_, given) = np.ravel(plot(awkward)), plt.subplots()
    assert plot(awkward, ax=given) is given
    for panel in (made[0], given):
        assert panel.has_data()
        panel.figure.canvas.draw()


def test_gain_plot_shows_the_gains_under_their_names(awkward):
    panel = lq.plot_gains(awkward)
    np.testing.assert_array_equal([line.get_ydata() for line in panel.lines], awkward.gain_[:, 0].T)
    assert [text.get_text() for text in panel.get_legend().get_texts()] == NAMES[:2] + NAMES[3:]
    band = panel.collections[0].get_paths()[0].vertices[:, 1]
    assert band.max() == awkward.conf_int()["upper"][:, 0, 0].max()


def test_convergence_needs_a_history(fitted):
    with pytest.raises(lq.NotAvailableError, match="history=True"):
        lq.plot_convergence(fitted)


def test_single_tables_keep_names_as_text(awkward):
    table = awkward.summary().tables[1]
    for html in (table.as_html(), table._repr_html_()):
        assert "<b>x</b>" not in html and "<b>x</b>" in Page(html).text
    assert r"a\_b\$" in table.as_latex_tabular() and "'=1+1" in table.as_csv()
    assert "<b>x</b>" in table.as_text()


@pytest.mark.parametrize("method", ["simultaneous", "se", lq.NormBall(np.arange(1, 81))])
def test_the_feedforward_is_shown_by_the_method_named(fitted, method):
    summary = fitted.summary(method=method, stages=[0])
    expected = fitted.feedforward_interval(
        method=method if isinstance(method, str) else "norm_ball"
    )
    assert float(summary.tables[2][1][-1].data) == pytest.approx(
        expected["upper"].values[0, 0], rel=1e-3
    )


def test_extra_text_is_shown(fitted):
    (summary := fitted.summary()).add_extra_txt(["Rig <7>"])
    assert "Rig <7>" in str(summary) and "Rig &lt;7&gt;" in summary.as_html()


@pytest.mark.parametrize("plot", PLOTS)
def test_plots_fill_a_subfigure(awkward, plot):
    left, right = (figure := plt.figure(figsize=(9, 4))).subfigures(1, 2)
    plot(awkward, ax=right)
    assert right.axes and not left.axes and figure.get_size_inches().tolist() == [9, 4]
