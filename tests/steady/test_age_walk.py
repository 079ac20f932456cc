"""The collocation of the age walk converges at order 22, on each of the ways in which a panel is solved."""

import numpy as np
import pytest
from scipy.special import wofz

import mckendrick as mk
from mckendrick.kernels.age import Walk
from mckendrick.lowering.batch import ONLY, Batch
from mckendrick.steady.plan import steady_plan
from mckendrick.steady.system import System

END = 100
ANY_ERROR = 1e100  # a tolerance that leaves the panels to the breaks
# Only a narrow range of widths has errors that are both asymptotic and above rounding: here from 1e-7 to 1e-10.
PANELS = (14, 16, 18)


def observed_order(error, coarse, fine):
    return np.log(error(coarse) / error(fine)) / np.log(fine / coarse)


def equal_panels(count):
    return np.linspace(0, END, count + 1)[None]


@pytest.mark.parametrize(
    ("flows", "exact"),
    [
        pytest.param([mk.Outflow("X", 1)], np.exp(-END), id="constant rate"),
        pytest.param([mk.Outflow("X", "0.9 + 0.002*a")], np.exp(-0.9 * END - 0.001 * END**2), id="varying rate"),
        pytest.param(
            [mk.Outflow("X", 1), mk.Outflow("Y", 1), mk.Transition("X", "Y", 0.3), mk.Transition("Y", "X", 0.3)],
            np.exp(-END) * (1 + np.exp(-0.6 * END)) / 2,
            id="cycle",
        ),
    ],
)
def test_survival_converges_at_order_22(flows, exact):
    names = ["X(a)", "Y(a)"] if len(flows) > 1 else ["X(a)"]
    model = mk.Model(ages={"a": END}, compartments=names, flows=[mk.Inflow("X", 1), *flows])
    tables = steady_plan(model._equations).walks[0].tables
    walk = Walk(tables, lambda: None, np.ones(len(names), np.uint8), np.ones(len(tables.layout.integrands), np.uint8))

    def error(count):
        last = np.empty((1, len(names)))
        assert walk.run(model._values, equal_panels(count), ANY_ERROR, last=last)["panels"] == count
        return abs(last[0, 0] / exact - 1)

    assert 22 < observed_order(error, *PANELS[:2]) < 22.6  # for decay, the order is approached from above


@pytest.mark.parametrize("slope", [0, 1e-4], ids=["constant rate", "varying rate"])
def test_the_integral_of_a_complex_response_converges_at_order_22(slope):
    """The response of the population to births that vary as exp(it) is the Laplace transform of survival at i."""
    flows = [mk.Inflow("X", "integral(X)"), mk.Outflow("X", f"0.001 + {slope}*a")]
    system, rate = System(Batch(mk.Model(ages={"a": END}, compartments=["X(a)"], flows=flows))), 0.001 + 1j
    if slope:
        root, survivors = np.sqrt(2 * slope), np.exp(-rate * END - slope * END**2 / 2)
        exact = np.sqrt(np.pi) / root * (wofz(1j * rate / root) - survivors * wofz(1j * (rate + slope * END) / root))
    else:
        exact = (1 - np.exp(-rate * END)) / rate

    def error(count):
        system.breaks = [equal_panels(count)]
        walked = system.walk(ONLY, np.ones((1, 1)), ANY_ERROR, system.plan.whole(False), np.array([1j]))
        assert walked.panels == count
        return abs(walked.responses.item() - exact)

    assert 21.2 < observed_order(error, *PANELS[1:]) < 22  # for oscillation, from below
