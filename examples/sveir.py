"""What does a catch-up campaign of one week add to routine vaccination? Saves sveir.png."""

import matplotlib.pyplot as plt
import numpy as np

import mckendrick as mk

ROUTINE = "where(1 <= a < 5, 0.3, 0)"
EDGES, BANDS = [0, 5, 20], ["0-4", "5-19", "20+"]

before = mk.endemic(mk.models.sveir(psi=0))
policies = {
    "routine": ROUTINE,
    "with campaign": f"{ROUTINE} + {mk.campaign(5, 5.02, coverage=0.8, ages=(1, 20))}",
}
print(f"R0 is {mk.r0(before.model):.2f} without vaccination and {mk.r0(mk.models.sveir(psi=ROUTINE)):.2f} with it.")
print("Infections in 30 years, in birth cohorts:")
figure, (left, right) = plt.subplots(1, 2, figsize=(11, 4), layout="constrained")
for name, psi in policies.items():
    sol = mk.simulate(mk.models.sveir(psi=psi), np.linspace(0, 30, 121), before, rtol=1e-4)
    cases = mk.incidence_by_age(sol, EDGES, cumulative=True)[-1]
    print(f"{name:>15}:", ", ".join(f"{x:.2f} at ages {band}" for x, band in zip(cases, BANDS, strict=True)))
    mk.plot.totals(sol, "i", label=name, ax=left)
left.set(ylabel="infectious", title="Vaccination begins at time 0")
mk.plot.surface(sol, "v", ages=np.linspace(0, 50, 101), ax=right).set_title("Share vaccinated, with the campaign")
figure.savefig("sveir.png", dpi=130)
