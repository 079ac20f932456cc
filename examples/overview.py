"""Four views of one model. Saves overview.png, or the path given.

The README's picture is made by: python examples/overview.py docs/figures/overview.png
"""

import sys

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

# Teenagers do most of the transmitting, and that can make the endemic state unstable.
model = mk.models.sveir(k=1, h="b*exp(-((a - 15)/5)**2)", b=0.3, psi=0.01, gamma=1, max_age=80)
sol = mk.simulate(model, np.linspace(0, 120, 241), {"i": 1e-3}, rtol=1e-3)
points = mk.grid(b=np.linspace(0.05, 0.4, 22), psi=np.linspace(0, 0.12, 17))

figure, axes = plt.subplots(2, 2, figsize=(10, 6.6), layout="constrained")
mk.plot.totals(sol, ["e", "i"], ax=axes[0, 0]).set(xlabel="years", title="Outbreaks that never settle")
mk.plot.surface(sol, "s", ax=axes[0, 1]).set(xlabel="years", ylabel="age", title="Susceptible share of each age")
mk.plot.bifurcation(mk.continuation(model, "b", (0.05, 0.4)), ax=axes[1, 0])
axes[1, 0].set(xlabel="transmission b", title="Equilibria and their stability")
found = mk.sweep(model, points, ["endemic.i", "r0", "stable", "root"])
mk.plot.parameter_map(found, label="infectious at equilibrium", ax=axes[1, 1])
axes[1, 1].set(xlabel="transmission b", ylabel="vaccination rate psi", title="A sweep over two parameters")
figure.savefig(sys.argv[1] if len(sys.argv) > 1 else "overview.png", dpi=110)
