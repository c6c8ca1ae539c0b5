import matplotlib
import pytest
from support import tied_cohort

from causurv.cli import main

matplotlib.use("Agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    import matplotlib.pyplot as plt

    plt.close("all")


@pytest.fixture(autouse=True)
def terminal_width(monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in a folder that holds cohort.csv. Gives the exit status, output and error text."""
    monkeypatch.chdir(tmp_path)
    tied_cohort().to_csv("cohort.csv", index=False)

    def run(*arguments):
        with pytest.raises(SystemExit) as stopped:
            main([str(argument) for argument in arguments])
        return stopped.value.code, *capsys.readouterr()

    return run
