"""The figures show the results' own numbers, on the Axes that they are given."""

from xml.etree import ElementTree

import matplotlib
import networkx
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.spatial.distance import pdist

import eigenguard as eg
from eigenguard import plots
from eigenguard._model import Network
from eigenguard._report.figures.layout import positions
from eigenguard._report.figures.style import thinned


@pytest.fixture
def ax():
    return Figure().add_subplot()


def line(ax, label):
    (found,) = (line for line in ax.lines if line.get_label() == label)
    return found


@pytest.mark.filterwarnings("ignore:Glyph")
@pytest.mark.parametrize(
    ("draw", "part"),
    [
        (plots.network, "plan"),
        (plots.weak_points, "weak_points"),
        (plots.frontier, "frontier"),
        (plots.states, "simulation"),
        (plots.errors, "simulation"),
        (plots.residuals, "simulation"),
    ],
)
def test_each_draws_on_its_axes_alone_whatever_the_names(oddly_named, draw, part):
    figure, settings = Figure(), dict(matplotlib.rcParams)
    left, right = figure.subplots(1, 2)
    assert draw(oddly_named.scenario, getattr(oddly_named, part), ax=right) is right
    assert (len(left.lines), bool(right.lines)) == (0, True)
    assert dict(matplotlib.rcParams) == settings
    figure.draw_without_rendering()  # mathtext would raise here


def test_without_axes_a_new_figure_is_made(paper):
    from matplotlib import pyplot

    figure = plots.frontier(paper.scenario, paper.frontier).figure
    assert pyplot.gcf() is figure
    pyplot.close(figure)


def test_frontier_shows_the_papers_costs_and_the_budget(paper, ax):
    plots.frontier(paper.scenario, paper.frontier, ax)
    ticks = {tick.get_position()[1]: tick.get_text() for tick in ax.get_yticklabels()}
    points = [(cost, ticks[level]) for cost, level in line(ax, "plan").get_xydata()]
    assert points == [(5, "1"), (34, "2"), (92, "∞")]
    assert list(line(ax, "your budget").get_xdata()) == [150, 150]


def test_network_puts_each_mark_at_its_agents_name(paper, ax):
    plots.network(paper.scenario, paper.simulation, ax)
    name_at = {text.xy: text.get_text() for text in ax.texts}
    for meaning, names in {"secure": ["v1", "v3", "v5"], "attacked": ["v2", "v4"]}.items():
        assert [name_at[tuple(xy)] for xy in line(ax, meaning).get_xydata()] == names


def test_states_have_units_and_end_where_the_run_did(paper, ax):
    plots.states(paper.scenario, paper.simulation, ax, state="speed", agents=["v3"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("time (s)", "speed (m/s)")
    run = paper.simulation
    ends = [tuple(line.get_xydata()[-1]) for line in ax.lines]
    assert ends == [(30, run.final_state["v3"][1]), (30, run.final_estimate["v3"][1])]


def test_errors_peak_where_the_run_says_and_stay_under_the_bound(paper, ax):
    plots.errors(paper.scenario, paper.simulation, ax, certificate=paper.certificate)
    times, sizes = line(ax, "consensus").get_data()
    largest = max(paper.simulation.estimation_error.by_agent.values())
    assert sizes[times > 20].max() == pytest.approx(largest)
    assert 8.06 <= line(ax, "bound").get_ydata()[0] <= 8.16


def test_residuals_of_a_log_cross_the_threshold_for_the_attacked(paper, ax):
    found = eg.detect(paper.scenario, paper.report.parent / "log.csv")
    plots.residuals(paper.scenario, found, ax)
    assert min(line(ax, name).get_ydata()[-1] for name in ("v2", "v4")) > 1


def test_wrong_requests_say_what_to_do(paper, ax):
    with pytest.raises(eg.InputError, match="per_agent=True"):
        plots.weak_points(paper.scenario, paper.current, ax)
    with pytest.raises(eg.InputError, match="'speed'"):
        plots.states(paper.scenario, paper.simulation, ax, state="sped")


def test_svg_files_are_well_formed_and_keep_names_as_text(oddly_named):
    texts = set()
    for file in (oddly_named.report.parent / "figures").iterdir():
        root = ElementTree.parse(file).getroot()
        assert not root.findall(".//{*}script")
        texts |= {text.text.strip() for text in root.findall(".//{*}text")}
    assert texts >= {"<script>x=1</script>", r"$\frac$ & co", r"_车\x1b[2J\n\u202e", "$x_$ (<b>$)"}


def test_thinning_keeps_a_single_spike():
    values = np.zeros(100_001)
    values[[777, 50_003, 9]] = 5, -4, np.nan
    times, kept = thinned(np.arange(len(values)), values)
    assert len(kept) < 600
    assert (times[kept.argmax()], times[kept.argmin()]) == (777, 50_003)


@pytest.mark.parametrize(
    "graph",
    [
        networkx.grid_2d_graph(9, 7),
        networkx.cycle_graph(30),
        networkx.star_graph(12),
        networkx.disjoint_union(networkx.cycle_graph(8), networkx.cycle_graph(9)),
        networkx.path_graph(500),
        networkx.path_graph(2),
    ],
    ids=["lattice", "ring", "star", "islands", "chain", "pair"],
)
def test_layouts_keep_neighbours_near_and_agents_apart(graph):
    graph = networkx.convert_node_labels_to_integers(graph)
    network = Network.of(len(graph), list(graph.edges))
    points = positions(network)
    assert np.abs(np.diff(points[network.links])).max() < 2
    assert pdist(np.column_stack([points.real, points.imag])).min() > 0.3
