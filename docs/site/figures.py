"""Draw the tutorial's pictures again, by running its code in docs/figures."""

import os
import re
from pathlib import Path

import matplotlib

DOCS = Path(__file__).resolve().parents[1]

matplotlib.use("Agg")
matplotlib.rcParams.update({"figure.figsize": (6.4, 3.8), "figure.constrained_layout.use": True})
os.chdir(DOCS / "figures")
exec("".join(re.findall(r"^```python\n(.*?)^```", (DOCS / "tutorial.md").read_text(), re.DOTALL | re.MULTILINE)), {})
