"""Saturation leaves R0 alone, but lowers the endemic level, with or without seasons. Saves seis.png."""

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

model = mk.models.seis(phi="1 + c*I**2", c=0.01)
points = mk.grid(beta=np.linspace(0, 0.005, 101), c=np.geomspace(1e-4, 0.1, 61))
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mk.plot.parameter_map(mk.sweep(model, points, ["r0", "endemic.I"]), ax=left)

print("       c     R0   endemic I   seasonal swing")
for c in (1e-4, 1e-3, 1e-2):
    steady = model.with_parameters(c=c)
    endemic = mk.endemic(steady)
    sol = mk.simulate(steady.with_parameters(beta=mk.seasonal(0.004, 0.4, period=12)), np.linspace(0, 96, 385), endemic)
    swing = np.ptp(sol["I"][sol.t >= 84]) / 2 / endemic["I"]
    print(f"{c:8g}{mk.r0(steady):7.2f}{endemic['I']:12.1f}{swing:17.1%}")
    mk.plot.totals(sol, "I", label=f"c = {c:g}", ax=right)
right.set(ylabel="I", title="Transmission swings by 40%")
figure.savefig("seis.png", dpi=130)
