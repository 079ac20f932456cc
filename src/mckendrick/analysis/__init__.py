"""Questions about one model that take many solves: stability, branches, sensitivities and reports."""
