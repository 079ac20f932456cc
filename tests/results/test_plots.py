"""What the plots draw, read back from the axes and compared with closed forms."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure

import mckendrick as mk

AGEING = mk.Model(ages={"a": np.inf}, compartments=["N(a)"], flows=[mk.Inflow("N", 1), mk.Outflow("N", 0.1)])
# R0 = beta. Infected at equilibrium: beta*(1 + 4*I)*(1 - I) = 1, with a fold at beta = 0.64, I = 0.375.
BACKWARD = mk.Model(
    compartments=["S", "I"],
    infected=["I"],
    parameters={"beta": 1.5},
    flows=[
        mk.Inflow("S", 0.1),
        mk.Infection("S", "I", "beta*I*(1 + 4*I)"),
        mk.Transition("I", "S", 0.9),
        *(mk.Outflow(name, 0.1) for name in "SI"),
    ],
)


@pytest.fixture
def ax():
    axes = Figure().add_subplot()
    yield axes
    axes.figure.draw_without_rendering()


def labelled(ax):
    return {line.get_label(): line.get_xydata() for line in ax.lines}


def swept(outputs, **axes):
    """A result whose outputs are given functions of the parameters."""
    values = np.meshgrid(*axes.values(), indexing="ij")
    status = np.full(values[0].shape, "ok", object)
    return mk.SweepResult(mk.grid(**axes), None, {name: f(*values) for name, f in outputs.items()}, status)


def test_importing_the_package_leaves_matplotlib_alone():
    code = "import sys, mckendrick; mckendrick.plot.totals; print('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], capture_output=True, text=True).stdout == "False\n"


def test_without_matplotlib_the_error_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match=r"\.\[plot\]"):
        mk.plot.profiles(mk.disease_free(AGEING))


def test_without_axes_each_plot_has_a_new_figure():
    first, second = (mk.plot.profiles(mk.disease_free(AGEING)).figure for _ in range(2))
    assert first is not second
    plt.close(first), plt.close(second)


def test_totals_are_drawn_over_time_in_the_given_style(ax):
    t = np.arange(5.0)
    assert mk.plot.totals(mk.simulate(AGEING, t, {"N": 0}), log=True, ax=ax, color="red") is ax
    assert labelled(ax)["N"] == pytest.approx(np.column_stack([t, -10 * np.expm1(-t / 10)]), abs=4e-6)
    assert (ax.get_yscale(), ax.lines[0].get_color()) == ("log", "red")


def test_a_profile_on_an_unbounded_clock_ends_soon_after_it_has_faded(ax):
    ages, density = labelled(mk.plot.profiles(mk.disease_free(AGEING), ax=ax))["N"].T
    assert density == pytest.approx(np.exp(-ages / 10), abs=1e-8)
    assert 1 <= ages[-1] / (10 * np.log(1000)) < 1.2


def test_a_surface_has_time_across_and_age_up(ax):
    t, ages = np.array([0, 2, 6]), np.array([1, 3, 5, 7])
    (mesh,) = mk.plot.surface(mk.simulate(AGEING, t, {"N": 0}), "N", ages=ages, ax=ax).collections
    assert np.asarray(mesh.get_array()) == pytest.approx(np.exp(-ages / 10)[:, None] * (ages[:, None] < t), abs=1e-6)
    assert mesh.get_coordinates()[0, :, 0].tolist() == [0, 1, 4, 6]


def test_a_surface_reaches_the_oldest_cohort(ax):
    mk.plot.surface(mk.simulate(AGEING, [0, 20], {"N": "where(a < 10, 1, 0)"}), "N", ax=ax)
    assert 30 <= ax.get_ylim()[1] < 36


def test_roots_are_split_by_sign(ax):
    lines = labelled(mk.plot.roots(mk.stability(BACKWARD, mk.disease_free(BACKWARD)), ax=ax))
    assert np.vstack([lines["growing"], lines["decaying"]]) == pytest.approx(np.array([[0.5, 0], [-0.1, 0]]))


def test_the_essential_spectrum_is_in_view(ax):
    mk.plot.roots(mk.stability(AGEING, mk.disease_free(AGEING)), ax=ax)
    assert ax.get_xlim()[0] < -0.1 < 0 <= ax.get_xlim()[1]
    assert [text.get_text() for text in ax.get_legend().texts] == ["essential spectrum"]


def test_a_backward_bifurcation_is_dashed_below_its_fold_and_where_disease_invades(ax):
    mk.plot.bifurcation(mk.continuation(BACKWARD, "beta", (0.2, 1.5)), ax=ax)
    assert labelled(ax)["fold"][0] == pytest.approx([0.64, 0.375], abs=1e-6)
    assert labelled(ax)["transcritical"][0] == pytest.approx([1, 0], abs=1e-6)
    curves = [line for line in ax.lines if line.get_linestyle() != "None"]
    assert sorted(line.get_linestyle() for line in curves) == ["-", "-", "--", "--"]
    for line in curves:
        beta, sick = line.get_xydata().T
        margin = sick - 0.375 if sick.any() else 1 - beta
        assert (margin * (1 if line.get_linestyle() == "-" else -1)).min() == pytest.approx(0, abs=1e-6)
        assert sick * (beta * (1 + 4 * sick) * (1 - sick) - 1) == pytest.approx(0, abs=1e-7)


def test_a_map_places_both_boundaries_between_grid_points(ax):
    outputs = {
        "r0": lambda x, y: x + y,
        "size": lambda x, y: x - y,
        "root": lambda x, y: x - 0.77 + 2j,
        "stable": lambda x, y: 1.0 * (x < 0.77),
    }
    x, y = np.linspace(1, 0, 6), np.linspace(0, 0.9, 4)  # one axis falls
    mesh, threshold, hatched, boundary = mk.plot.parameter_map(swept(outputs, x=x, y=y), ax=ax).collections
    assert np.asarray(mesh.get_array()) == pytest.approx(x[::-1] - y[:, None])
    assert threshold.get_paths()[0].vertices.sum(axis=1) == pytest.approx(1)
    assert boundary.get_paths()[0].vertices[:, 0] == pytest.approx(0.77)
    assert hatched.get_paths()[0].contains_points([(0.7, 0.5), (0.9, 0.5)]).tolist() == [False, True]


def test_a_map_slices_further_axes_and_leaves_failed_points_blank(ax):
    outputs = {"r0": lambda x, z, y: np.where(x == 10, np.nan, 2 + x * y * z)}
    result = swept(outputs, x=[1, 10, 100], z=[0.1, 0.3], y=[1, 2])
    (mesh,) = mk.plot.parameter_map(result, fixed={"z": 0.1 + 0.2}, log=True, ax=ax).collections
    assert mesh.get_array().filled(0) == pytest.approx(np.array([[2.3, 0, 32], [2.6, 0, 62]]))
    assert (ax.get_xscale(), ax.get_yscale(), ax.get_ylabel(), ax.get_legend()) == ("log", "linear", "y", None)


def test_elasticities_are_those_of_the_closed_form_and_sorted(ax):
    mk.plot.elasticities(mk.models.seis(), ax=ax)
    bars = {x.get_text(): bar.get_width() for x, bar in zip(ax.get_yticklabels(), ax.patches, strict=True)}
    expected = {"mu": -1 - 0.02 / 0.52 - 0.02 / 0.37, "A": 1, "beta": 1, "gamma": -0.3 / 0.37}
    assert bars == pytest.approx(expected | {"alpha": -0.05 / 0.37, "epsilon": 0.02 / 0.52}, rel=1e-6)
    assert (np.diff(np.abs(list(bars.values()))) <= 0).all() and ax.yaxis_inverted()


PLANE = {"x": [0, 1], "y": [0, 1]}
ZERO = {"r0": lambda x, *others: 0.0 * x}


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda ax: mk.plot.totals(mk.disease_free(AGEING), ax=ax), r"result of simulate\(\)"),
        (lambda ax: mk.plot.totals(mk.simulate(AGEING, [0, 1], {}), "n", ax=ax), "Did you mean 'N'"),
        (lambda ax: mk.plot.profiles(None, ax=ax), "no endemic state"),
        (lambda ax: mk.plot.profiles(mk.endemic(BACKWARD), ax=ax), "no clock"),
        (lambda ax: mk.plot.profiles(mk.endemic(mk.models.sei()), "I", ax=ax), "These have one: S"),
        (lambda ax: mk.plot.profiles(mk.disease_free(AGEING), ax=[ax]), "one matplotlib Axes"),
        (lambda ax: mk.plot.surface(mk.simulate(AGEING, [0, 1], {}), "N", ages=[1], ax=ax), "two ages"),
        (lambda ax: mk.plot.roots(BACKWARD, ax=ax), r"result of stability\(\)"),
        (lambda ax: mk.plot.elasticities({"beta": "high"}, ax=ax), "mapping of parameters"),
        (lambda ax: mk.plot.parameter_map(mk.sweep(BACKWARD, {"beta": [2, 3]}, ["r0"]), ax=ax), "grid"),
        (lambda ax: mk.plot.parameter_map(swept(ZERO, **PLANE, z=[1, 2]), ax=ax), "fixed="),
        (lambda ax: mk.plot.parameter_map(swept(ZERO, **PLANE, z=[1, 2]), fixed={"z": 1.9}, ax=ax), "nearest is 2"),
        (lambda ax: mk.plot.parameter_map(swept(ZERO, **PLANE), "R0", ax=ax), "Did you mean 'r0'"),
        (lambda ax: mk.plot.parameter_map(swept(ZERO, **PLANE), log=True, ax=ax), "nowhere positive"),
        (lambda ax: mk.plot.parameter_map(swept({"I": lambda *x: np.dstack(x)}, **PLANE), ax=ax), "peak.I"),
    ],
)
def test_what_cannot_be_drawn_is_explained(call, cause, ax):
    with pytest.raises(mk.ModelError, match=cause):
        call(ax)
