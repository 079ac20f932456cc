import io
from pathlib import Path
from typing import NamedTuple

import pandas as pd
import pytest

from mckendrick.cli import main

SIS = Path(__file__).with_name("sis.toml").read_text()


class Run(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def table(self):
        assert self.status == 0, self.err
        return pd.read_csv(io.StringIO(self.out))

    @property
    def error(self):
        """The one message of a run that failed."""
        assert self.status in (1, 2) and not self.out
        assert self.err.startswith("mckendrick: error: ") and self.err.count("mckendrick: ") == 1, self.err
        return self.err


@pytest.fixture(autouse=True)
def _folder_with_a_study(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    Path("sis.toml").write_text(SIS)


@pytest.fixture
def run(capsys):
    def run(line):
        try:
            status = main(line.split())
        except SystemExit as stop:
            status = stop.code
        return Run(status, *capsys.readouterr())

    return run


@pytest.fixture
def with_study():
    """Give sis.toml another [study]."""
    return lambda text: Path("sis.toml").write_text(f"{SIS.split('[study]')[0]}[study]\n{text}\n")
