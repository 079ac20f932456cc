"""One study at many points: the points, the outputs, who computes them and where they are kept."""
