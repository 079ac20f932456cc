"""The ``mckendrick`` command. docs/cli.md describes it."""

from .entry import main as main
