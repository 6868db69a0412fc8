import gc
import os
import sys
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings
from threadpoolctl import threadpool_limits

from popledger.data import write_simulated_country
from popledger.flows._cli import main
from popledger.flows._prefect import PREFECT_DEFAULTS

os.environ.update(PREFECT_DEFAULTS)
gc.set_threshold(200_000)  # as the command does
threadpool_limits(1)  # the tests run side by side
settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, max_examples=30, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """Real data and reference figures, which live outside the repository."""
    folder = Path(os.environ.get("POPLEDGER_SHARED", Path(__file__).parents[2] / "shared"))
    if not (folder / "data").is_dir():
        pytest.skip("needs the real data and reference figures, at ../shared or $POPLEDGER_SHARED")
    return folder


@pytest.fixture(scope="session")
def country(tmp_path_factory):
    """The flawless simulated country, as `popledger simulate` writes it."""
    return write_simulated_country(tmp_path_factory.mktemp("country")).parent


@pytest.fixture
def tiny(tmp_path):
    from tiny_study import TinyStudy

    return TinyStudy(tmp_path / "study")


@pytest.fixture(scope="session")
def prefect_home(tmp_path_factory):
    """One database for every test that starts Prefect, because making it is the slow part."""
    return tmp_path_factory.mktemp("prefect")


@pytest.fixture
def command(monkeypatch, capsys):
    def run(*arguments):
        monkeypatch.setattr(sys, "argv", ["popledger", *map(str, arguments)])
        with pytest.raises(SystemExit) as stopped:
            main()
        return stopped.value.code, *capsys.readouterr()

    return run
