import pytest
from click.testing import CliRunner

from pymc_adaptcal.cli import main
from pymc_adaptcal.store.owner import ASKER
from tests.store.fakes import loop_of, run
from tests.store.studies import PLAIN, plain, study


@pytest.fixture
def adaptcal(tmp_path, monkeypatch):
    """Runs the command in the test's folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def invoke(*arguments, code=0, **options):
        result = CliRunner().invoke(main, list(map(str, arguments)), catch_exceptions=False, **options)
        assert result.exit_code == code, result.output
        return result

    return invoke


@pytest.fixture
def simple(tmp_path):
    """Runs 0 to 2 are pending, at a = 1, 2 and 3, and each has three outputs."""
    loop = loop_of((PLAIN, plain), store=(path := tmp_path / "runs.db"))
    loop.propose(loop.ledger.read(), 3, None, ASKER)
    return path


@pytest.fixture
def mixed(tmp_path):
    """Runs 0 to 2 are done, and 3 to 5 pending: fine with a Jacobian, coarse, and a member with a seed."""
    loop = study(path := tmp_path / "runs.db")
    loop.propose(run(loop, 3.25), 3, None, ASKER)
    return path
