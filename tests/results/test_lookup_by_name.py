"""Every kind of result answers to a name in the same way."""

import numpy as np
import pytest

import mckendrick as mk

MODEL, POINTS = mk.models.seis(), {"beta": [0.002, 0.004]}


def stored(path):
    mk.sweep(MODEL, POINTS, ["r0", "I"], t=[0, 1], initial={"I": 1}, store=path)
    return mk.open_sweep(path)


MAKERS = {
    "solution": lambda _: mk.simulate(MODEL, t=[0, 1], initial={"I": 1}),
    "equilibrium": lambda _: mk.endemic(MODEL),
    "branch": lambda _: mk.continuation(MODEL, "beta", (0.003, 0.005)),
    "sweep": lambda _: mk.sweep(MODEL, POINTS, ["r0", "I"], t=[0, 1], initial={"I": 1}),
    "store": stored,
}


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    return {kind: make(tmp_path_factory.mktemp(kind) / "run.zarr") for kind, make in MAKERS.items()}


@pytest.mark.parametrize("kind", MAKERS)
def test_get_gives_the_default_only_for_an_unknown_name(results, kind):
    result = results[kind]
    assert (result.get("X", 0), result.get("X"), "X" in result, "I" in result) == (0, None, False, True)
    np.testing.assert_array_equal(result.get("I", 0), result["I"])


@pytest.mark.parametrize("kind", MAKERS)
def test_an_unknown_name_is_a_model_error_that_offers_the_nearest(results, kind):
    noun = "output" if kind in ("sweep", "store") else "compartment"
    with pytest.raises(mk.ModelError, match=f"^unknown {noun} 'i'. Did you mean 'I'"):
        results[kind]["i"]
    with pytest.raises(mk.ModelError, match=f"^unknown {noun}"):
        results[kind][["S", "I"]]


def test_the_name_of_an_attribute_is_pointed_out(results):
    for kind, name in (("solution", "t"), ("solution", "incidence"), ("store", "status"), ("branch", "values")):
        with pytest.raises(mk.ModelError, match=rf"It is an attribute: write \.{name}$"):
            results[kind][name]


def test_a_result_counts_its_names_but_a_branch_its_points(results):
    for kind, names in {"solution": "S E I", "equilibrium": "S E I", "sweep": "r0 I", "store": "r0 I"}.items():
        assert (list(dict(results[kind])), len(results[kind])) == (names.split(), len(names.split()))
    assert len(results["branch"]) == len(results["branch"]["I"]) > 3


def test_equilibria_compare_by_their_totals_and_arrays_of_results_by_identity(results):
    assert results["equilibrium"] == mk.endemic(MODEL) != mk.disease_free(MODEL)
    assert len({results[kind] for kind in ("solution", "branch", "sweep", "store")}) == 4
    assert results["sweep"] != results["store"]
