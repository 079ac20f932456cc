"""The public calls on one model, their results, and what is reported from those."""
