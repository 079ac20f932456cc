"""The cycles of SVEIR, from the Hopf point at which its endemic state loses stability. Saves cycles.png."""

import matplotlib.pyplot as plt

import mckendrick as mk

# Nobody over 35 infects anybody to speak of, so the clock ends there.
model = mk.models.sveir(k=1, h="b*exp(-((a - 15)/5)**2)", b=0.18, psi=0.01, sigma=4, gamma=1, max_age=35)
BOUNDS = 0.15, 0.25

equilibria = mk.continuation(model, "b", BOUNDS)
cycles = mk.continuation(model, "b", BOUNDS, start=equilibria.bifurcations[0])
last = cycles.cycle(-1)
print(equilibria, cycles, last, sep="\n")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
mk.plot.bifurcation(equilibria, "i", ax=axes[0])
mk.plot.bifurcation(cycles, "i", ax=axes[0]).set_title("Equilibria and cycles")
mk.plot.totals(last, "i", ax=axes[1]).set_title(f"The cycle at b = {BOUNDS[1]}")
mk.plot.multipliers(last, ax=axes[2]).set_title("Its multipliers")
figure.savefig("cycles.png", dpi=100)
