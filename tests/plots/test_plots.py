import numpy as np
import pytest

import jaxga
from jaxga import plots
from jaxga.plots.canvas import figure_of
from tests.support import SMALL, SQUARE, bowl, shape, trade_off


def drawn(plot, result, **options):
    figure = figure_of(lambda ax: plot(result, ax, **options))
    figure.draw_without_rendering()
    return figure.axes[0]


def test_history_and_band_show_the_results_numbers():
    result = bowl(runs=5)
    ax = drawn(plots.history, result)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), result.best().history)
    assert ax.get_yscale() == "log"
    assert drawn(plots.history, result, log=False).get_yscale() == "linear"
    spent, median = drawn(plots.band, result).lines[0].get_data()
    assert (spent[0], spent[-1]) == (SMALL, result.nfev.max())
    assert (median[0], median[-1]) == (np.median(result.history[:, 0]), np.median(result.fun))
    even = drawn(plots.band, result[:4]).lines[0].get_ydata()
    assert even[0] == pytest.approx(np.median(result.history[:4, 0]))


def test_gene_plots_show_every_member():
    result = bowl(generations=1)
    ax = drawn(plots.genes, result)
    heights = np.concatenate([dots.get_offsets()[:, 1] for dots in ax.collections])
    np.testing.assert_allclose(np.sort(heights), np.sort((result.population.ravel() + 1) / 2))
    np.testing.assert_allclose(ax.lines[0].get_ydata(), (result.x + 1) / 2)
    widths = np.array([bar.get_width() for bar in drawn(plots.gene_histograms, result).patches])
    assert np.sum((widths / 0.8) ** 2) == pytest.approx(2)


def test_pareto_plot():
    result = jaxga.minimize(trade_off, SQUARE, jaxga.NSGA2(SMALL), data=-1.0, generations=2)
    ax = drawn(plots.pareto, result, labels=[r"$\bad{$", "cost"])
    np.testing.assert_array_equal(ax.collections[-1].get_offsets(), result.fun)
    with pytest.raises(ValueError, match="several"):
        plots.pareto(bowl())


@pytest.mark.parametrize("plot", [plots.history, plots.band, plots.genes, plots.gene_histograms])
def test_a_failed_run_can_still_be_drawn(plot):
    assert drawn(plot, bowl(data=shape(edge=np.inf), runs=2)).get_title() == "landscape"
