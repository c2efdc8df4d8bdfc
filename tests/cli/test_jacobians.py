"""`adaptcal tell` with a Jacobian at one level only."""

import pandas as pd
from click.testing import CliRunner

from pymc_adaptcal.cli import main
from pymc_adaptcal.spec.signature import Level, Signature
from pymc_adaptcal.store.owner import ASKER
from pymc_adaptcal.store.store import Store
from tests.store.fakes import loop_of


def test_each_level_has_its_own_and_a_second_one_is_refused(tmp_path):
    signature = Signature("y", {"a": ()}, (1,), coarse=Level(0.5, jacobian=True))
    loop = loop_of((signature, {"fine": None, "coarse": None}), store=(store := tmp_path / "runs.db"))
    loop.propose(loop.ledger.read(), 2, None, ASKER)

    def tell(slope):
        pd.DataFrame({"id": [0, 1], "y[0]": [1, 2], "dy[0]/da": [None, slope]}).to_csv(tmp_path / "t.csv", index=False)
        return CliRunner().invoke(main, ["tell", str(store), str(tmp_path / "t.csv")])

    assert [tell(3).exit_code for _ in range(2)] == [0, 0]
    assert "a different Jacobian" in tell(4).output
    fine, coarse = Store(store).runs
    assert (fine.jacobian, coarse.jacobian.tolist()) == (None, [[3]])
