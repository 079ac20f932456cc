import math

import numpy as np
import pytest
from scipy.integrate import quad

import mckendrick as mk


def seis_exact(p):
    """R0, and I* for φ = 1."""
    n, m = p["mu"] + p["epsilon"], p["mu"] + p["alpha"] + p["gamma"]
    r0 = p["beta"] * p["epsilon"] * p["A"] / (p["mu"] * m * n)
    return {"r0": r0, "endemic.I": p["A"] * (1 - 1 / r0) / (m * n / p["epsilon"] - p["gamma"])}


@pytest.mark.parametrize("output", ["r0", "endemic.I"])
@pytest.mark.parametrize("alpha", [0.05, 0])
def test_derivatives_match_complex_steps_of_the_closed_form(output, alpha):
    model = mk.models.seis(phi="1", alpha=alpha)
    p = {name: x for name, x in model.parameters.items() if name != "phi"}
    exact = {name: seis_exact(p | {name: x + 1e-30j})[output].imag / 1e-30 for name, x in p.items()}
    assert mk.sensitivity(model, output) == pytest.approx(exact, rel=1e-7)
    relative = {name: exact[name] * x / seis_exact(p)[output] for name, x in p.items()}
    assert mk.sensitivity(model, output, elasticity=True) == pytest.approx(relative, rel=1e-7)


def test_the_age_of_a_jump_and_the_end_of_the_clock_have_derivatives():
    model = mk.models.sei(m=0.02, beta1=0, beta2="where(a < edge, 0.1, 0.03)", edge=14.83, max_age=70)
    result, onward = mk.sensitivity(model, "r0"), 4 / 4.02
    assert result["edge"] == pytest.approx(onward * 0.07 * math.exp(-0.02 * 14.83), rel=1e-7)
    assert result["max_age"] == pytest.approx(onward * 0.03 * math.exp(-1.4), rel=1e-7)


def test_a_jump_close_to_another_is_differentiated_on_its_own_side():
    model = mk.models.sei(m=0, beta1=0, beta2="where(a < edge, where(a < 15, 0.1, 0.5), 0)", edge=15.01, max_age=70)
    assert mk.sensitivity(model, parameters=["edge"])["edge"] == pytest.approx(0.5 * 4 / 4.02, rel=1e-6)
    with pytest.warns(mk.McKendrickWarning, match="on one side"):
        assert math.isnan(mk.sensitivity(model.with_parameters(edge=15), parameters=["edge"])["edge"])


def test_the_growth_rate_has_the_derivative_of_its_quadratic():
    model = mk.models.seis()
    rate = mk.growth_rate(model)
    assert mk.sensitivity(model, "growth_rate")["beta"] == pytest.approx(250 / (2 * rate + 0.89), rel=1e-7)


def test_an_unknown_output_gets_a_suggestion():
    with pytest.raises(mk.ModelError, match=r"Did you mean 'endemic\.I'"):
        mk.sensitivity(mk.models.seis(), "endemic_I")


def test_sei_splits_into_its_latent_and_infectious_routes():
    def total(beta):
        return quad(lambda a: beta(a) * np.exp(-0.005 * a - 5e-5 / 0.09 * np.expm1(0.09 * a)), 0, 200, epsrel=1e-12)[0]

    latent = total(lambda a: 0.05 * np.exp(-(((a - 20) / 15) ** 2))) / 4.02
    infectious = total(lambda a: 0.1 * (0.2 + np.exp(-a / 25))) * 4 / 4.02
    assert mk.r0_by_route(mk.models.sei()) == pytest.approx({"E": latent, "I": infectious}, rel=1e-9)


def test_the_routes_of_varicella_add_up_to_r0():
    model = mk.models.varicella()
    parts = mk.r0_by_route(model)
    assert parts["E"] == pytest.approx(mk.disease_free(model)["S"] * 2e-4 / 0.915, rel=1e-9)
    assert sum(parts.values()) == pytest.approx(mk.r0(model), rel=1e-9)
