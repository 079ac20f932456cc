"""The module paths that pickles written by version 0.1.0 name. Nothing in the package imports this."""
