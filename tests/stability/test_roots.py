import math

import numpy as np
import pytest
from scipy.special import lambertw
from stability_cases import backward, blowflies, closed_sirs, narrow_sveir

import mckendrick as mk
from mckendrick.analysis.hurwitz import hurwitz_determinants
from mckendrick.spectrum import spectrum


def by_real_part(roots):
    roots = np.asarray(roots, complex)
    return roots[np.lexsort((-roots.imag, -roots.real.round(9)))]


def jacobian_of(rates, state):
    """By complex steps, which are exact to rounding."""
    return np.array([rates(state + 1e-30j * step) for step in np.eye(len(state))]).imag.T / 1e-30


@pytest.mark.parametrize("seed", range(6))
def test_sei_with_constant_rates_has_the_eigenvalues_of_its_ode(seed):
    m, b1, b2, delta, mu_e, mu_i = np.random.default_rng(seed).uniform(0.5, 2, 6) * [0.03, 0.005, 0.03, 1, 0.05, 0.5]
    model = mk.models.sei(Lambda=2, m=m, beta1=b1, beta2=b2, delta=delta, mu_E=mu_e, mu_I=mu_i)

    def rates(x):
        new = x[0] * (b1 * x[1] + b2 * x[2])
        return [2 - m * x[0] - new, new - (delta + mu_e) * x[1], delta * x[1] - mu_i * x[2]]

    for state in mk.equilibria(model):
        exact = by_real_part(np.linalg.eigvals(jacobian_of(rates, np.array(list(state.values())))))
        result = mk.stability(model, state)
        assert result.essential_bound == pytest.approx(-2 / state["S"], rel=1e-8)
        right = exact[exact.real > 0.97 * result.essential_bound]
        assert result.roots[: len(right)] == pytest.approx(right, abs=1e-8)
        assert result.unstable_count == (exact.real > 0).sum()


def test_hiv_with_erlang_latency_has_the_eigenvalues_of_its_ode():
    model = mk.models.hiv(beta2=2e-4, omega=0.2, theta="0.25*b/(1 + 0.5*b)")

    def rates(x):
        s1, s2, e1, e2, i = x
        return [
            20 - 0.17 * s1 - 9e-4 * s1 * i + 0.2 * s2,
            0.15 * s1 - (0.22 + 2e-4 * i) * s2,
            (9e-4 * s1 + 2e-4 * s2) * i - 0.52 * e1,
            0.5 * e1 - 0.52 * e2,
            0.5 * e2 - 0.22 * i,
        ]

    state = mk.endemic(model)
    second = 0.44 * state["I"]
    reduced = np.array([state["S1"], state["S2"], state["E"] - second, second, state["I"]])
    assert rates(reduced) == pytest.approx(np.zeros(5), abs=1e-9)
    exact = by_real_part(np.linalg.eigvals(jacobian_of(rates, reduced)))
    result = mk.stability(model, state)
    assert result.roots[:2] == pytest.approx(exact[:2], abs=1e-8)
    assert result.period == pytest.approx(2 * math.pi / exact[0].imag)
    assert result.damping_time == pytest.approx(-1 / exact[0].real)


@pytest.mark.parametrize("gamma", [4, 15, 30, 3000])
def test_a_delay_has_the_roots_of_lamberts_function(gamma):
    model = blowflies(gamma)
    empty, full = mk.equilibria(model)
    for state, slope in ((full, 2 * (1 - math.log(gamma / 2))), (empty, gamma))[: 1 if gamma > 100 else 2]:
        exact = by_real_part([lambertw(slope * math.exp(2), k) - 2 for k in range(-20, 20)])
        result = mk.stability(model, state, roots=1)
        assert result.unstable_count == (exact.real > 0).sum()
        assert len(result.roots) >= max(1, result.unstable_count)
        assert result.roots == pytest.approx(exact[: len(result.roots)], abs=1e-8)


def test_feedback_that_resonates_at_a_high_frequency_is_not_missed():
    """Births come in yearly pulses of age. Low frequencies are stable, and only those near 2π are not."""
    model = mk.Model(
        ages={"a": 60},
        compartments=["N(a)"],
        parameters={"A": "integral((1 - cos(2*pi*a))*exp(-a/8)*N)/8"},
        flows=[mk.Inflow("N", "50*A*exp(-A)")],
    )
    state = mk.disease_free(model)

    def transform(z):
        part = lambda w: (1 - np.exp(-60 * w)) / w  # noqa: E731
        return part(z + 1 / 8) - (part(z + 1 / 8 + 2j * np.pi) + part(z + 1 / 8 - 2j * np.pi)) / 2

    slope = (1 - state.observe("A")) / transform(0).real
    curve = 1 - slope * transform(1j * np.linspace(0, 100, 100_000))
    assert round(-np.unwrap(np.angle(curve))[-1] / np.pi) == 2
    result = mk.stability(model, state, roots=1)
    assert result.unstable_count == 2
    assert abs(result.roots[0].imag - 2 * np.pi) < 0.1
    assert abs(1 - slope * transform(result.roots[0])) < 1e-8


def test_sveir_has_two_unstable_pairs_when_thirty_year_olds_infect():
    model = narrow_sveir(5, centre=30)
    result = mk.stability(model, mk.endemic(model))
    assert (result.stable, result.unstable_count) == (False, 4)
    assert result.roots[[0, 2]] == pytest.approx([0.029 + 0.217j, 0.010 + 0.344j], abs=1e-3)


def test_a_root_that_wide_samples_would_alias_is_found():
    """The value is from an independent integration in age."""
    model = mk.models.sveir(
        h="12*exp(-a/40)", psi="where(a<1,0,where(a<2,0.7,0))", sigma=26, gamma=52, delta=0.05, epsilon=0.2, max_age=80
    )
    root = mk.stability(model, mk.endemic(model), roots=1).roots[0]
    assert root == pytest.approx(-0.070799541657 + 1.6377691509j, abs=1e-8)


@pytest.mark.parametrize("b", [0.16, 0.5])
def test_a_simulated_perturbation_grows_or_decays_at_the_rightmost_root(b):
    model = narrow_sveir(b)
    state = mk.endemic(model)
    start = {name: lambda a, name=name: state.density(name, a) * (1 + 2e-5 * (name == "i")) for name in state}
    sol = mk.simulate(model, np.arange(0, 141, 2), start, rtol=1e-9)
    changes = np.diff(sol.observe("integral(h*i)")[25:])  # Prony's method splits them into four modes
    past = np.lib.stride_tricks.sliding_window_view(changes, 5)
    modes = np.log(np.roots([1, *-np.linalg.lstsq(past[:, -2::-1], past[:, -1], rcond=None)[0]]) + 0j) / 2
    strengths = np.linalg.lstsq(np.exp(np.outer(2 * np.arange(len(changes)), modes)), changes, rcond=None)[0]
    last = modes[np.abs(strengths * np.exp(80 * modes)).argmax()]
    rate, frequency = last.real, abs(last.imag)
    result = mk.stability(model, state)
    assert result.roots[0] == pytest.approx(complex(rate, frequency), abs=2e-4)
    assert result.stable == (rate < 0)


def test_hurwitz_determinants_are_the_minors_of_the_jacobians_polynomial():
    model = mk.models.seis(phi=1)
    state = mk.endemic(model)
    s, _, i = state.values()
    exact = np.array([[-0.02 - 0.004 * i, 0, 0.3 - 0.004 * s], [0.004 * i, -0.52, 0.004 * s], [0, 0.5, -0.37]])
    _, a1, a2, a3 = np.poly(exact)
    result = mk.stability(model, state)
    assert result.variables == ("S", "E", "I")
    assert result.jacobian == pytest.approx(exact)
    assert result.hurwitz == pytest.approx([a1, a1 * a2 - a3, (a1 * a2 - a3) * a3])
    assert mk.stability(model, mk.disease_free(model)).hurwitz.min() < 0


@pytest.mark.parametrize("aged", [False, True])
@pytest.mark.parametrize("beta", [1.1, 3])
def test_a_conserved_population_gives_a_neutral_root(aged, beta):
    model = closed_sirs(beta, 2.0, aged)
    result = mk.stability(model, mk.endemic(model, at={"S": 1}))
    i = (1 - 1 / beta) * 2 / 3
    exact = by_real_part(np.linalg.eigvals([[-beta * i - 2, -3], [beta * i, 0]]))
    assert (result.stable, result.neutral) == (True, 1)
    assert result.roots[0] == pytest.approx(exact[0], abs=1e-8)


def test_head_counts_have_the_roots_of_the_fractions_and_a_free_size():
    fractions = narrow_sveir()
    counts = mk.models.sveir_counts(**fractions.parameters)
    expected, result = (mk.stability(model, mk.endemic(model), roots=1) for model in (fractions, counts))
    assert (result.unstable_count, result.neutral, expected.neutral) == (2, 1, 0)
    assert result.roots[0] == pytest.approx(expected.roots[0], abs=1e-8)


def test_the_boundary_of_stability_gets_no_verdict():
    at_hopf = narrow_sveir(0.19404105123)
    assert mk.stability(at_hopf, mk.endemic(at_hopf), roots=1).stable is None
    at_threshold = backward(beta=1)
    result = mk.stability(at_threshold, mk.disease_free(at_threshold))
    assert result.stable is None
    assert "too near" in repr(result)


@pytest.mark.parametrize("excess", [-1e-6, 1e-6])
def test_a_millionth_from_the_threshold_gets_the_right_verdicts(excess):
    model = narrow_sveir(0.5 * (1 + excess) / mk.r0(narrow_sveir()))
    verdicts = [mk.stability(model, state, roots=1).stable for state in mk.equilibria(model)]
    assert verdicts == ([False, True] if excess > 0 else [True])


def test_a_sweep_gives_the_verdicts_and_roots_of_single_calls():
    values = [0.05, 0.15, 0.19, 0.2, 0.6]
    swept = mk.sweep(narrow_sveir(), {"b": values}, ["stable", "root"])
    assert swept["stable"].tolist() == [1, 1, 1, 0, 0]
    for b, root in zip(values, swept["root"], strict=True):
        model = narrow_sveir(b)
        assert root == pytest.approx(mk.stability(model, mk.endemic(model) or mk.disease_free(model), 1).roots[0])
    assert mk.sweep(narrow_sveir(), {"b": values[3:4]}, ["root"])["root"][0] == swept["root"][3]


def test_a_sweep_gives_the_essential_bound_where_that_lies_right_of_all_roots():
    model = mk.models.sei(m=0.02, beta1=0, beta2=0.001)
    assert mk.sweep(model, {"m": [0.02, 0.03]}, ["root"])["root"] == pytest.approx([-0.02, -0.03])


def test_roots_that_rounding_hides_are_not_invented():
    """The errors of S and I cancel in S + I, but are magnified by exp(-λ·100) on the way to the roots."""
    model = mk.Model(
        ages={"a": 100},
        compartments=["S(a)", "I(a)"],
        infected=["I"],
        flows=[
            mk.Inflow("S", 1),
            mk.Infection("S", "I", "6*integral(I)/integral(S + I)"),
            mk.Transition("I", "S", 2),
        ],
    )
    with pytest.warns(mk.McKendrickWarning, match="could not all be located"):
        result = mk.stability(model, mk.endemic(model))
    assert result.stable
    assert result.roots.size == 0


def test_questions_without_an_answer_are_refused():
    model = mk.models.seis()
    state = mk.endemic(model)
    with pytest.raises(mk.ModelError, match="depends on time"):
        mk.stability(model.with_parameters(beta="0.004*(1 + 0.1*cos(t))"), state)
    with pytest.raises(mk.ModelError, match="other parameter values"):
        mk.stability(model.with_parameters(beta=0.005), state)
    with pytest.raises(mk.ModelError, match="no endemic state"):
        mk.stability(model, None)


def test_asking_for_more_roots_keeps_those_of_fewer():
    model = narrow_sveir()
    one, two, six = (mk.stability(model, mk.endemic(model), count).roots.tolist() for count in (1, 2, 6))
    assert one
    assert (two[: len(one)], six[: len(two)]) == (one, two)


def test_hurwitz_determinants_of_a_large_model_have_the_right_signs():
    names = ["S", *(f"I{i}" for i in range(100)), "R"]
    flows = [mk.Inflow("S", 0.02), mk.Infection("S", "I0", f"600*({'+'.join(names[51:-1])})")]
    flows += [mk.Transition(names[i], names[i + 1], 2000 + 1000 * (i > 50)) for i in range(1, 101)]
    model = mk.Model(None, names, names[1:-1], flows=[*flows, *(mk.Outflow(x, 0.02) for x in names)])
    assert (mk.stability(model, mk.endemic(model)).hurwitz > 0).all()
    assert mk.stability(model, mk.disease_free(model)).hurwitz.min() < 0


def test_hurwitz_determinants_go_on_past_one_that_is_zero():
    """The polynomial is λ³ - 7λ + 6."""
    assert hurwitz_determinants(np.array([2, 1, -3 + 0j])).tolist() == pytest.approx([0, -6, -36])


def test_a_count_that_contradicts_r0_is_an_error(monkeypatch):
    count_roots = spectrum.count_roots
    monkeypatch.setattr(spectrum, "count_roots", lambda *x: count_roots(*x)._replace(number=np.zeros(1)))
    model = narrow_sveir()
    with pytest.raises(mk.SolverError, match=r"disagree.*R0 is 4\.2"):
        mk.stability(model, mk.disease_free(model))


def test_the_slow_root_just_above_the_threshold():
    """No rate depends on age, so the root is that of the SEIR equations. The count needs frequencies far above it."""
    mu = 1 / 75
    beta = 1.0001 * (52 + mu) * (40 + mu) / 40
    flows = [mk.Inflow("S", mu), mk.Infection("S", "E", f"{beta}*integral(I)/integral(S + E + I + R)")]
    flows += [mk.Transition("E", "I", 40), mk.Transition("I", "R", 52), *(mk.Outflow(x, mu) for x in "SEIR")]
    model = mk.Model({"a": np.inf}, [f"{x}(a)" for x in "SEIR"], ["E", "I"], {}, flows)
    force, met = mu * 1e-4, beta / 1.0001
    jacobian = [[-mu - force, 0, -met], [force, -40 - mu, met], [0, 40, -52 - mu]]
    expected = np.linalg.eigvals(jacobian).real.max()
    assert mk.stability(model, mk.endemic(model)).roots[0] == pytest.approx(expected, rel=3e-4)
