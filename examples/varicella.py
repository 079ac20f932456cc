"""Can a vaccine that wanes eliminate varicella, and which parameters matter most? Saves varicella.png."""

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

model = mk.models.varicella()
coverage, waning = np.linspace(0, 1, 101), np.linspace(0, 0.03, 61)
found = mk.sweep(model, mk.grid(p=coverage, xi=waning), ["r0", "endemic.I"])
print("waning rate   lowest coverage with R0 < 1")
for xi, r0 in zip(waning[:21:4], found["r0"].T[:21:4], strict=True):
    enough = coverage[r0 < 1]
    print(f"{xi:11g}   {f'{enough[0]:.0%}' if enough.size else 'none'}")

figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
mk.plot.parameter_map(found, ax=left).set(xlabel="coverage p", ylabel="waning rate xi")
mk.plot.elasticities(model, "r0", ax=right)
figure.savefig("varicella.png", dpi=130)
