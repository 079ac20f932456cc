"""An outbreak among aged susceptibles settles into the endemic state. Saves sei.png."""

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

model = mk.models.sei()
endemic = mk.endemic(model)
sol = mk.simulate(model, np.linspace(0, 60, 121), {"I": 0.01}, rtol=1e-4)
effective = mk.r_effective(sol)
print(f"R0 = {mk.r0(model):.3f}, of which the latent cause {mk.r0(model.with_parameters(beta2=0)):.3f}.")
print(f"I peaks near t = {sol.t[sol['I'].argmax()]:g}. At t = 60 the effective R is {effective[-1]:.3f}.")
print(endemic, f"with a mean age at infection of {mk.mean_age_at_infection(endemic):.1f}")

figure, axes = plt.subplots(1, 3, figsize=(13, 3.8), layout="constrained")
mk.plot.totals(sol, log=True, ax=axes[0])
mk.plot.surface(sol, "S", ax=axes[1])
axes[2].plot(sol.t, effective)
axes[2].axhline(1, color="0.5", linewidth=0.8)
axes[2].set(xlabel="time", ylabel="effective reproduction number")
figure.savefig("sei.png", dpi=130)
