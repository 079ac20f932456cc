"""Vaccination against chickenpox, from a life table and a contact matrix to a figure.

    python examples/chickenpox.py LIFE_TABLE CONTACT_MATRIX [SEROLOGY]

An SEIR model with time in years. Children are vaccinated at the rate psi while they are one year old, and q is the
risk of infection per contact. SEROLOGY has the columns age, pos and ntot, as VZV-Flanders.dat does (Thiry et al.,
Eur J Pediatr 161, 588-593, 2002). With it, q is fitted, and the study adds what vaccination does to the age at
infection. The figure is saved as chickenpox.png.
"""

import argparse
import sys
import time

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

POLYMOD_EDGES = [0, 5, 18, 30, 40, 50, 60, 70]
ADULT = 18
PER = 100_000


def chickenpox(deaths, contacts):
    return mk.Model(
        ages={"a": 100},
        compartments=["S(a)", "E(a)", "I(a)", "R(a)"],
        infected=["E", "I"],
        parameters={"q": 0.08, "psi": 0.4, "sigma": 26, "gamma": 52, "mu": deaths, "C": contacts},
        flows=[
            mk.Inflow("S", 1),
            mk.Infection("S", "E", "365*q*contact(C, I, S + E + I + R)"),
            mk.Transition("E", "I", "sigma"),
            mk.Transition("I", "R", "gamma"),
            mk.Transition("S", "R", "where(1 <= a < 2, psi, 0)"),
            *(mk.Outflow(name, "mu") for name in "SEIR"),
        ],
    )


def fit(model, path, ax):
    """The model with the q of greatest binomial likelihood. Nobody in the survey was vaccinated."""
    positive, tested = (mk.read_bands(path, column, outside=0) for column in ("pos", "ntot"))
    middles = tested.edges + np.diff(tested.edges, append=tested.edges[-1]) / 2
    ages = middles[tested.values > 0]

    sera = mk.Observed("R/(S + E + I + R)", None, positive(ages), "binomial", trials=tested(ages), ages=ages)
    before = model.with_parameters(psi=0)
    threshold = model.parameters["q"] / mk.r0(before)  # R0 is proportional to q
    found = mk.fit(before, sera, {"q": (1.1 * threshold, 40 * threshold)})
    if found.problems:
        sys.exit("no R0 between 1.1 and 40 fits these sera best")
    q, error = found.parameters["q"], found.standard_errors["q"]
    print(
        f"Fit to {tested(ages).sum():.0f} sera: q = {q:.4f} ± {error:.4f}, R0 = {q / threshold:.2f} without vaccination"
    )
    mk.plot.fit(found, ax=ax, label=f"model, q = {q:.3f}").set(ylabel="share seropositive", title="Fit to serology")
    return model.with_parameters(q=q)


def shift_in_age(model, ax):
    """Vaccination makes infection rarer, so those who stay susceptible meet it later in life."""
    rows = []
    print("\ncoverage   mean age at infection   cases per 100 births   of them in adults")
    for coverage in np.arange(0, 1, 0.1):
        if (state := mk.endemic(model.with_parameters(psi=-np.log1p(-coverage)))) is not None:
            children, adults = 100 * mk.incidence_by_age(state, [0, ADULT])
            rows.append((100 * coverage, mk.mean_age_at_infection(state)))
            print(f"{coverage:8.0%}{rows[-1][1]:24.1f}{children + adults:23.1f}{adults:20.1f}")
    ax.plot(*np.transpose(rows), "o-")
    ax.set(xlabel="coverage at age 1 (%)", ylabel="mean age at infection", title="Partial vaccination delays infection")


def sweep(model, side, ax):
    start = time.perf_counter()
    points = mk.grid(psi=np.linspace(0, 3, side), q=np.linspace(0.01, 0.16, side))
    found = mk.sweep(model, points, ["r0", "endemic.I"])
    people = sum(mk.disease_free(model).values())  # the same at every point, since chickenpox kills nobody here
    r0, prevalence = found["r0"], PER * found["endemic.I"] / people
    print(f"\nSwept {r0.size:,} points in {time.perf_counter() - start:.1f} s.")
    print(f"R0 runs from {r0.min():.2f} to {r0.max():.2f}, and prevalence up to {prevalence.max():.1f} per {PER:,}.")
    shown = mk.SweepResult(points, None, {"r0": r0, "prevalence": prevalence}, found.status)
    mk.plot.parameter_map(shown, label=f"infectious per {PER:,}", ax=ax)
    ax.set(xlabel="vaccination rate psi at age 1", ylabel="risk per contact q", title="Steady state")


def rollout(model, ax):
    before = mk.endemic(model.with_parameters(psi=0))
    if before is None:
        sys.exit("with these contacts chickenpox dies out even without vaccination. Are they per person and day?")
    sol = mk.simulate(model, np.linspace(0, 50, 401), before)
    share = sol["I"] / before["I"]
    print(f"\nVaccination at psi = {model.parameters['psi']:g} gives R0 = {mk.r0(model):.4f}. ", end="")
    print(f"Prevalence falls to {share.min():.0%} of its old level after {sol.t[share.argmin()]:.1f} years,")
    print(f"and is {share[-1]:.0%} of it after 50.")
    ax.plot(sol.t, PER * sol["I"] / sum(sol.values()))
    ax.set(xlabel="years since vaccination began", ylabel=f"infectious per {PER:,}", ylim=(0, None))
    ax.set_title(f"Vaccinating {-np.expm1(-model.parameters['psi']):.0%} of susceptible one-year-olds")


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("life_table")
    parser.add_argument("contact_matrix", help="contacts per person and day")
    parser.add_argument("serology", nargs="?")
    parser.add_argument("--edges", type=float, nargs="+", help="lower ends of the matrix's bands (default: POLYMOD's)")
    parser.add_argument("--side", type=int, default=100, help="points along each axis of the sweep (default: 100)")
    given = parser.parse_args()
    try:
        contacts = mk.read_contact_matrix(given.contact_matrix, given.edges)
    except mk.DataError:  # a matrix without labels; if it is damaged, this says so again
        contacts = mk.read_contact_matrix(given.contact_matrix, given.edges or POLYMOD_EDGES)
        print("The matrix has no labels. Its bands are taken to start at", ", ".join(f"{x:g}" for x in contacts.edges))
    model = chickenpox(mk.read_life_table(given.life_table), contacts)
    rows = 2 if given.serology else 1
    figure, axes = plt.subplots(rows, 2, figsize=(11, 4 * rows), layout="constrained", squeeze=False)
    if given.serology:
        model = fit(model, given.serology, axes[0, 0])
        shift_in_age(model, axes[0, 1])
    sweep(model, given.side, axes[-1, 0])
    rollout(model, axes[-1, 1])
    figure.savefig("chickenpox.png", dpi=130)
    print("Saved chickenpox.png")


if __name__ == "__main__":
    try:
        main()
    except mk.McKendrickError as error:
        sys.exit(f"error: {error}")
