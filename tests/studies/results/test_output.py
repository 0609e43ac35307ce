"""Tables, labels, datasets and plots that go into a paper as they are."""

import matplotlib
import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from numpy.testing import assert_allclose, assert_array_equal

import jaxasp as asp

PROBLEM = asp.SystemIdentification(4, switch_at=300)
MONEY, FORMULA = "from $5 to $6 <b>", asp.Math(r"$\ell_1$ & \$7")


@pytest.fixture(scope="module")
def study():
    filters = {MONEY: asp.NLMS([0.3, 1]), FORMULA: asp.LMS(0.05)}
    found = asp.monte_carlo(
        filters, PROBLEM, 99, 600, per_trial=True, quantiles=True, record=["msd", "mean_weights"]
    )
    return found.with_labels({"step_size": asp.Math(r"$\mu$")})


@pytest.fixture(scope="module")
def stability():
    problems = asp.grid(asp.SystemIdentification(4, regressors="independent"), ar=[0.5, 0, 0.9])
    return asp.monte_carlo(
        {"LMS": asp.LMS([0.02, 0.1, 0.5, 2.5]), "RLS": asp.RLS()}, problems, 20, 300
    )


def test_a_table_has_the_chosen_columns_with_their_intervals(study):
    columns, (value, low, high) = ["msd", "multiplications"], study[FORMULA].interval("msd")
    table = study.table(columns)
    assert [*table] == ["algorithm", "step_size", "msd", "msd_low", "msd_high", "multiplications"]
    assert_allclose([table[x][-1] for x in [*table][2:]], [value, low, high, 9])
    numbers = rf"${10 * np.log10(value):.2f} \pm {5 * np.log10(high / low):.2f}$ & $9$ \\"
    assert study.summary("latex", columns).splitlines()[6] == rf"$\ell_1$ \& \$7 & {numbers}"
    assert "steady MSD (dB)" in str(study) and "steps to recover" in str(study)
    with pytest.raises(ValueError, match="Did you mean 'memory'"):
        study.summary(columns=["memry"])


def test_only_math_is_typeset(study):
    assert r"from \$5 to \$6 \textless{}b\textgreater{}, $\mu$ = 0.3" in study.summary("latex")
    assert r"from \$5 to \$6 \<b\>, $\mu$ = 0.3" in study.summary("markdown")
    page = study._repr_html_()
    assert "<b>" not in page and "$5" not in page and r"$\ell_1$ &amp;" in page
    ax = asp.plot.sweep(
        study.with_labels({"step_size": "$ a $"}), "step_size", ax=Figure().subplots()
    )
    texts = [*ax.get_legend().get_texts()[:2], ax.xaxis.label]
    assert [(x.get_text(), x.get_parse_math()) for x in texts] == [
        (MONEY, False),
        (FORMULA, True),
        ("$ a $", False),
    ]


def test_a_dataset_has_named_axes(stability):
    pytest.importorskip("xarray")
    data = stability.to_xarray()
    assert data.mse.dims == ("algorithm", "ar", "step_size", "step")
    assert_array_equal(
        data.msd.sel(algorithm="LMS", ar=0, step_size=0.1), stability["LMS"].msd[1, 1]
    )
    assert_array_equal(
        data.msd.sel(algorithm="RLS", ar=0.9, step_size=0.5), stability["RLS"].msd[2]
    )


def test_a_map_has_each_share_in_its_cell_and_the_bound_from_theory(stability):
    ax = asp.plot.heat_map(stability, "step_size", "ar", "divergence", ax=Figure().subplots())
    assert_array_equal(ax.collections[0].get_array(), stability["LMS"].diverged[[1, 0, 2]] / 20)
    assert (ax.get_xlabel(), ax.get_xscale()) == ("Step size", "log")
    assert_allclose(ax.lines[0].get_xydata()[:2], [[2 / 6, -0.25], [2 / 6, 0.25]])
    blank = asp.plot.heat_map(stability, "ar", "step_size", ax=Figure().subplots()).collections[0]
    assert blank.get_array().mask[[0, -1]].mean(axis=1).tolist() == [0, 1]
    with pytest.raises(ValueError, match="sweeps ar, step_size"):
        asp.plot.heat_map(stability, "ar", "taps")


PLOTS = {
    "curves": lambda study, _, ax: asp.plot.learning_curves(study, "msd", ax=ax),
    "many curves": lambda _, many, ax: asp.plot.learning_curves(many, ax=ax),
    "percentiles": lambda study, _, ax: asp.plot.percentiles(study, ax=ax),
    "sweep": lambda _, many, ax: asp.plot.sweep(many, "step_size", ax=ax),
    "weights": lambda study, _, ax: asp.plot.mean_weights(study[FORMULA], ax=ax),
}


@pytest.mark.parametrize("width", [3.5, pytest.param(2.6, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", PLOTS)
def test_the_legend_covers_nothing_and_no_text_is_cut_off(study, stability, name, width):
    with asp.plot.for_print(width), matplotlib.rc_context({"axes.grid": False}):
        canvas = FigureCanvasAgg(figure := Figure())
        (ax := PLOTS[name](study, stability, figure.subplots())).grid(False)
        canvas.draw()
    for artist in ax.get_legend(), ax.yaxis.label, *[ax.title] * bool(ax.get_title()):
        assert all(figure.bbox.padded(1).contains(*x) for x in artist.get_window_extent().corners())
    (left, bottom), (right, top) = ax.get_legend().get_window_extent().get_points().astype(int)
    figure.set_layout_engine("none")
    ax.get_legend().set_visible(False)
    canvas.draw()
    assert np.asarray(canvas.buffer_rgba())[::-1][bottom + 1 : top, left + 1 : right].min() == 255
