"""The endemic state of SVEIR need not be stable: its roots, its Hopf point and its cycle. Saves oscillations.png."""

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

# Those aged about 15 do most of the infecting, so a large outbreak echoes when the next cohort reaches that age.
model = mk.models.sveir(k=1, h="b*exp(-((a - 15)/5)**2)", b=0.5, psi=0.01, sigma=4, gamma=1, max_age=80)
state = mk.endemic(model)
result = mk.stability(model, state)
print(f"R0 = {mk.r0(model):.4f}, and the endemic state is {result}")

branch = mk.continuation(model, "b", (0.05, 0.6))
for point in branch.bifurcations:
    print(f"{point.kind} at b = {point.value:.7f}, where R0 = {mk.r0(point.equilibrium.model):.4f}")

nudged = {name: lambda a, name=name: state.density(name, a) * (1.05 if name == "i" else 1) for name in state}
sol = mk.simulate(model, np.linspace(0, 300, 1201), nudged, rtol=1e-4)
late = sol["i"][sol.t >= 200]
peaks = sol.t[sol.t >= 200][1:-1][(late[1:-1] > late[:-2]) & (late[1:-1] > late[2:]) & (late[1:-1] > late.mean())]
print(f"The cycle has the period {np.diff(peaks).mean():.1f}, and i runs from {late.min():.2g} to {late.max():.2g}.")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
mk.plot.roots(result, ax=axes[0]).set_title("Roots at b = 0.5")
mk.plot.bifurcation(branch, "i", ax=axes[1]).set_title("Equilibria")
mk.plot.totals(sol, "i", ax=axes[2]).set_title("From the endemic state, nudged by 5%")
figure.savefig("oscillations.png", dpi=100)
