"""The one form of every model, the register programs compiled from it, and batches of parameter values."""
