"""In a growing population, the shares of each age follow the model in fractions. Saves sveir_counts.png."""

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

growing = mk.models.sveir_counts(fertility="where(15 <= a < 45, 0.08, 0)")
print(f"The population grows by {mk.population_growth(growing):.2%} a year, so head counts have no equilibrium.")

t, ages, pyramid = np.linspace(0, 60, 121), np.linspace(0, 60, 121), "1000*exp(-0.03*a)"
nobody = dict.fromkeys("VER", 0)
counts = mk.simulate(growing, t, {"S": f"0.999*{pyramid}", "I": f"0.001*{pyramid}", **nobody}, rtol=1e-5)
fractions = mk.simulate(mk.models.sveir(), t, {"s": 0.999, "i": 0.001, "v": 0}, rtol=1e-5)
shares = mk.seroprevalence(counts, ages[::6], "R")
people = sum(counts.values())
print(f"In 60 years it goes from {people[0]:,.0f} to {people[-1]:,.0f} people.")
print(f"R/N differs from r by at most {np.abs(shares - fractions.density('r', ages[::6])).max():.0e}.")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mk.plot.totals(counts, log=True, ax=left).set(ylabel="people", ylim=(1, None), title="Head counts")
right.plot(ages, fractions.density("r", ages)[-1], label="r of sveir")
right.plot(ages[::6], shares[-1], "o", label="R/N of sveir_counts")
right.set(xlabel="age", ylabel="share recovered", title="After 60 years")
right.legend()
figure.savefig("sveir_counts.png", dpi=130)
