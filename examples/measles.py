"""Seasons take measles from annual to biennial epidemics. Saves measles.png.

    python examples/measles.py [CONTACT_MATRIX]

An SEIR model with time in years. CONTACT_MATRIX holds daily contacts between the 16 bands 0-4, ..., 75+, as those of
Prem and others do. Without it a made-up one is used. Each cycle is a few seconds of work, so the branch between them is
followed only with --branch.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

EDGES = np.arange(0, 80, 5)
WEAK, STRONG = 0.05, 0.15  # amplitudes of the seasons


def made_up_contacts():
    """Everybody meets everybody a little, and those under 20 meet each other much more."""
    young = EDGES < 20
    return mk.ContactMatrix(0.3 + 4 * np.outer(young, young), EDGES)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
parser.add_argument("contacts", nargs="?")
parser.add_argument("--branch", action="store_true")
arguments = parser.parse_args()
contacts = mk.read_contact_matrix(arguments.contacts, edges=EDGES) if arguments.contacts else made_up_contacts()

model = mk.Model(
    ages={"a": 80},
    compartments=["S(a)", "E(a)", "I(a)", "R(a)"],
    infected=["E", "I"],
    parameters={"C": contacts, "risk": mk.seasonal(0.1, "swing"), "swing": WEAK},
    flows=[
        mk.Inflow("S", 1e5 / 80),
        mk.Infection("S", "E", "365*risk*contact(C, I, S + E + I + R)"),
        mk.Transition("E", "I", 26),
        mk.Transition("I", "R", 52),
    ],
)
print(f"R0 = {mk.r0(model):.4f}")
annual = mk.cycle(model)
biennial = mk.cycle(model.with_parameters(swing=STRONG), period=2)
print(f"swing = {WEAK}: {annual}\nswing = {STRONG}: {biennial}")

figure, axes = plt.subplots(1, 2 + arguments.branch, figsize=(9 + 4 * arguments.branch, 3.8), layout="constrained")
for found in annual, biennial:
    copies = np.arange(0, 4, found.period)[:, None]
    label = f"swing = {found.model.parameters['swing']}"
    axes[0].plot((copies + found.t).ravel(), np.tile(found["I"], len(copies)), label=label)
axes[0].set(xlabel="years", ylabel="infectious per 100,000", title="Stable cycles")
axes[0].legend()
mk.plot.multipliers(biennial, ax=axes[1]).set_title("Multipliers of the biennial cycle")
if arguments.branch:
    branch = mk.continuation(model, "swing", (WEAK, STRONG), start=annual)
    doubled = mk.continuation(model, "swing", (WEAK, STRONG), start=branch.bifurcations[0])
    print(branch, doubled, sep="\n")
    mk.plot.bifurcation(branch, "I", ax=axes[2])
    mk.plot.bifurcation(doubled, "I", ax=axes[2]).set_title("Annual and biennial cycles")
figure.savefig("measles.png", dpi=100)
