"""How much does it matter if the latent transmit, most of all just after infection? Saves hiv.png."""

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

model = mk.models.hiv(beta_E="acute*exp(-b/0.5)", acute=0)
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
print("   acute     R0   doubling time   endemic I")
for acute in (0, 2, 5):
    variant = model.with_parameters(acute=acute)
    doubling = np.log(2) / mk.growth_rate(variant)
    print(f"{acute:8g}{mk.r0(variant):7.2f}{doubling:16.1f}{mk.endemic(variant)['I']:12.1f}")
    sol = mk.simulate(variant, np.arange(151), {"I": 1}, rtol=1e-4)
    mk.plot.totals(sol, "I", label=f"acute = {acute}", ax=left)
left.set(ylabel="infectious", title="Relative infectivity just after infection")
mk.plot.profiles(mk.endemic(model), ax=right)
right.set(xlabel="time at high risk (S2) or since infection (E)", title="Endemic state, acute = 0")
figure.savefig("hiv.png", dpi=130)
