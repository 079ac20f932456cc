"""A handful of the models of the reference survey, and checks of the survey itself."""

import warnings
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest
import reference_survey as survey
from reduced_system import System
from reducible_models import KINDS, reducible_case

import mckendrick as mk

SEEDS = (0, 3, 8, 10, 12, 14, 26, 41, 43, 48, 69, 71, 74, 89, 101)
PLAIN = 34  # no clock, no response, and one endemic state
SIS = System(
    size=1.0,
    death=0.1,
    latent=0,
    progression=1,
    weights=np.ones(1),
    recovery=0.9,
    virulence=0,
    immune=False,
    waning=0,
    vaccination=0,
    leak=0,
    vaccine_waning=0,
    frequency_dependent=False,
)


def test_the_handful_covers_every_kind():
    cases = [reducible_case(seed) for seed in SEEDS]
    for aspect, kinds in KINDS.items():
        assert {case.kind[aspect] for case in cases} == set(kinds)
    endemic = [(x.system, x.system.endemic_states[0]) for x in cases if x.system.endemic_states]
    assert any(system.r0() < 1 for system, _ in endemic)
    assert any(state.on_switch for _, state in endemic)
    assert any(system.roots(state)[0].real > 0 for system, state in endemic if not state.on_switch)


@pytest.mark.parametrize("seed", SEEDS)
def test_answers_agree_with_the_references(seed):
    case = reducible_case(seed)
    may_refuse = {
        "endemic": any(state.on_switch for state in case.system.endemic_states[:1]),
        "simulate": case.clocked and case.system.switch,
    }
    for question, (outcome, message, _) in survey.examine(seed)[1].items():
        assert outcome == survey.RIGHT or (outcome == survey.REFUSED and may_refuse.get(question)), (question, message)


def scaled(result, factor):
    return {name: result[name] * factor for name in reducible_case(PLAIN).system.names}


def altered(result, **changes):
    return SimpleNamespace(**{x: getattr(result, x) for x in ("stable", "unstable_count", "roots")} | changes)


@pytest.mark.parametrize(
    ("call", "spoil"),
    [
        ("r0", lambda x: x * (1 + 2e-8)),
        ("r0", lambda x: np.nan),
        ("endemic", lambda x: scaled(x, 1 + 2e-8)),
        ("endemic", lambda x: None),
        ("stability", lambda x: altered(x, stable=not x.stable)),
        ("stability", lambda x: altered(x, roots=x.roots + 2e-6)),
        ("stability", lambda x: altered(x, roots=[])),
        ("simulate", lambda x: scaled(x, 1 + 2 * x.rtol)),
        ("simulate", lambda x: scaled(x, np.nan)),
    ],
)
def test_a_spoilt_answer_is_wrong(call, spoil, monkeypatch, capsys):
    arguments = ["--first", str(PLAIN), "--models", "1", "--processes", "1", "--only", call]
    assert survey.main(arguments) == 0
    genuine = getattr(mk, call)
    monkeypatch.setattr(mk, call, lambda *args, **keywords: spoil(genuine(*args, **keywords)))
    assert survey.main(arguments) == 1
    assert f"{survey.SILENT}: " in capsys.readouterr().out


@pytest.mark.parametrize(
    ("said", "factor", "outcome"),
    [
        (mk.SolverError("no answer"), 1, survey.REFUSED),
        (ValueError("no answer"), 1, survey.BARE),
        ("the error may reach 1e-2", 1.01, survey.REFUSED),
        ("the error may reach 1e-2", 1, survey.RIGHT),
        ("another state is stable", 1.01, survey.SILENT),
    ],
)
def test_only_owning_up_is_a_refusal(said, factor, outcome, monkeypatch):
    def r0(model, genuine=mk.r0):
        if isinstance(said, Exception):
            raise said
        warnings.warn(said, mk.McKendrickWarning, stacklevel=1)
        return factor * genuine(model)

    monkeypatch.setattr(mk, "r0", r0)
    assert survey.examine(PLAIN, "r0")[1]["r0"][0] == outcome


def test_a_warning_about_distant_roots_excuses_no_wrong_verdict(monkeypatch):
    def stability(*args, genuine=mk.stability, **keywords):
        warnings.warn("those left of -1 could not all be located", mk.McKendrickWarning, stacklevel=1)
        result = genuine(*args, **keywords)
        return altered(result, stable=not result.stable)

    monkeypatch.setattr(mk, "stability", stability)
    assert {outcome for outcome, *_ in survey.examine(PLAIN, "stability")[1].values()} == {survey.SILENT}


def test_the_reference_finds_both_states_of_a_backward_bifurcation():
    """I' = I*(0.8*(1 + 4*I)*(1 - I) - 1)."""
    system = replace(SIS, beta=0.8, response=lambda count, side: 1 + 4 * count)
    upper, lower = np.sort(np.roots([-3.2, 2.4, -0.2]))[::-1]
    assert system.r0() == pytest.approx(0.8, rel=1e-13)
    assert [x.totals[1] for x in system.endemic_states] == pytest.approx([upper, lower], rel=1e-12)
    assert system.roots(system.endemic_states[1]) == pytest.approx([lower * (2.4 - 6.4 * lower), -0.1], rel=1e-11)


def test_the_reference_slides_along_a_switch():
    """I is logistic up to 0.2, and is held there."""
    system = replace(SIS, beta=3, response=lambda count, side: 1 - 0.9 * side, switch=0.2)
    t = np.linspace(0, 5, 21)
    expected = np.minimum(0.2, 2 / (3 + 197 * np.exp(-2 * t)))
    assert system.trajectory(t, np.array([0.99, 0.01]))[1] == pytest.approx(expected, rel=1e-9)
    (state,) = system.endemic_states
    assert state.on_switch and state.totals == pytest.approx([0.8, 0.2], rel=1e-12)
