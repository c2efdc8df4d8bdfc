"""ngspice and MODFLOW 6 on their cases, with the traps that each sets, and the example that ships its deck."""

import shutil

import numpy as np
import pytest
from scipy import linalg, optimize, special, stats

from examples import fin, pumping_test, solar_cell
from pymc_adaptcal.spec.run import new_run
from pymc_adaptcal.spec.signature import Signature
from pymc_adaptcal.store.ledger import Ledger
from tests.shell import require
from tests.toy import carry_out

CELL = {"iph": 0.7608, "i0": 3.107e-7, "rs": 0.03655, "rsh": 52.9, "n": 1.477}
AQUIFER = {"k": 66.5, "ss": 2.54e-5}
SAMPLING = {"chains": 2, "cores": 1, "tune": 500, "draws": 1000}


@pytest.fixture
def cell(shared, tmp_path):
    require("ngspice")
    return shutil.copytree(shared / "cases/rtc_diode", tmp_path / "case"), shared / "data/rtc_france_iv.csv"


@pytest.fixture
def aquifer(shared, tmp_path):
    require("mf6")
    return shutil.copytree(shared / "cases/oude_korendijk", tmp_path / "case"), shared / "data/oude_korendijk.csv"


def table(case):
    return np.loadtxt(case[1], delimiter=",", skiprows=1)


def attempt(command, case, params, x):
    signature = Signature("y", dict.fromkeys(params, ()), (len(x),), x)
    ledger, command.workdir = Ledger([signature]), case[0].parent / "work"
    ledger.append(ledger.read(), [new_run(signature, 0, list(params.values()), None)], {}, 0.0, None)
    return carry_out(command, ledger)[0]


def spice(cell, **changes):
    return attempt(solar_cell.ngspice(cell[0]), cell, CELL | changes, table(cell)[:, 0])


def modflow(aquifer, **changes):
    return attempt(pumping_test.modflow(aquifer[0]), aquifer, AQUIFER | changes, table(aquifer)[:, :2])


def edit(path, old, new):
    assert old in path.read_text()
    path.chmod(0o644)
    path.write_text(path.read_text().replace(old, new))


def diode(v, iph, i0, rs, rsh, n):
    """The closed form of the single-diode equation at 33 °C, by Lambert's W."""
    a = n * 1.380649e-23 * 306.15 / 1.602176634e-19
    argument = np.log(rs * rsh * i0 / (a * (rs + rsh))) + rsh * (rs * (iph + i0) + v) / (a * (rs + rsh))
    return (rsh * (iph + i0) - v) / (rs + rsh) - a / rs * special.wrightomega(argument)


def theis(x, k, ss):
    return 788 / (4 * np.pi * k * 7) * special.exp1(x[:, 0] ** 2 * ss / (4 * k * x[:, 1] / 1440))


def test_ngspice_gets_numpy_floats_and_tiny_values_whole(cell):
    run = spice(cell, **{name: np.float64(value) for name, value in CELL.items()})
    np.testing.assert_allclose(run.output, diode(table(cell)[:, 0], **CELL), atol=2e-5)


@pytest.mark.parametrize(
    ("changes", "expected"), [({"n": 0}, "iv.txt not found"), ({"n": -1}, "iv.txt not found"), ({"rs": -0.03}, "(24,)")]
)
def test_ngspice_fails_with_exit_code_0(cell, changes, expected):
    message = spice(cell, **changes).message
    assert "exit code 0" in message
    assert expected in message


def test_ngspice_leaves_an_earlier_curve_untouched(cell):
    np.savetxt(cell[0] / "deck/iv.txt", np.ones((26, 3)), header="row v i")
    assert "came with the deck" in spice(cell, n=0).message
    np.testing.assert_array_less(spice(cell).output, 0.8)


def test_ngspice_never_gets_a_current_rounded_to_zero_or_an_unfilled_placeholder(cell):
    edit(cell[0] / "deck/cell.cir", "{{ i0 }}", "{{ i0:f }}")
    assert "would be written as zero" in spice(cell).message
    edit(cell[0] / "deck/cell.cir", "{{ rs }}", "{{ r_s }}")
    with pytest.raises(ValueError, match=r"r_s \}\} in cell.cir is unknown"):
        spice(cell)


def test_ngspice_without_quit_shows_its_exit_code(cell):
    edit(cell[0] / "deck/cell.cir", "quit\n", "")
    assert "exit code 1" in spice(cell).message


def test_modflow_agrees_with_theis_and_its_long_printout_blocks_nothing(aquifer):
    x, command = table(aquifer)[:, :2], pumping_test.modflow(aquifer[0])
    command.keep = "all"
    np.testing.assert_allclose(attempt(command, aquifer, AQUIFER, x).output, theis(x, **AQUIFER), rtol=3e-3)
    assert next(aquifer[0].parent.glob("work/*/stdout.txt")).stat().st_size > 2**16


def test_modflows_input_error_is_shown_from_stdout_and_an_earlier_table_is_ignored(aquifer):
    (aquifer[0] / "deck/drawdown.csv").write_text("time,R30,R90\n0,0,0\n1,1,1\n")
    message = modflow(aquifer, k=-1).message
    assert "exit code 2" in message
    assert "hydraulic property k is <= 0" in message.lower()


def test_modflow_that_does_not_converge_fails_despite_its_table(aquifer):
    assert "exit code 1" in modflow(aquifer, ss=0).message
    (folder,) = aquifer[0].parent.glob("work/run-*")
    with pytest.raises(ValueError, match="ends before"):
        pumping_test.read_drawdown(folder, table(aquifer)[:, :2])


def test_modflow_never_gets_nan_and_its_signal_is_named(aquifer):
    assert "k is nan" in modflow(aquifer, k=np.nan).message
    edit(aquifer[0] / "deck/ok.npf", "{{ k }}", "nan\n# {{ k }}")
    assert "SIGFPE" in modflow(aquifer).message


def exact_cell_posterior(voltage, current):
    """Means and sds of the example's parameters and noise under the closed form, by importance sampling.

    It works in iph, log i0, rs, 1/rsh, 1/n and log noise, where the posterior's ridge is straight.
    """

    def natural(iph, log_i0, rs, conductance, slope):
        return iph, np.exp(log_i0), rs, 1 / conductance, 1 / slope

    start = [0.76, -15, 0.04, 0.02, 0.68]
    mode, covariance = optimize.curve_fit(lambda v, *u: diode(v, *natural(*u)), voltage, current, start)
    proposal = stats.multivariate_t([*mode, np.log(9e-4)], linalg.block_diag(covariance, 0.03), df=6, seed=1)
    u = proposal.rvs(100_000)
    draws = np.column_stack([*natural(*u.T[:5]), np.exp(u[:, 5])])
    inside = ((draws > [0.7, 1e-8, 0.01, 10, 1, 0]) & (draws < [0.8, 1e-5, 0.1, 200, 2, 1])).all(axis=1)
    u, draws = u[inside], draws[inside]
    rsh, n, noise = draws.T[3:]
    prior = stats.halfnorm.logpdf(noise, scale=0.01) + np.log(rsh * n**2 * noise)
    likelihood = stats.norm.logpdf(current, diode(voltage, *draws.T[:5, :, None]), noise[:, None]).sum(axis=1)
    weights = special.softmax(prior + likelihood - proposal.logpdf(u))
    assert 1 / (weights @ weights) > 5000
    return weights @ draws, np.sqrt(weights @ (draws - weights @ draws) ** 2)


@pytest.mark.slow
def test_ngspice_gives_the_closed_forms_posterior(cell):
    idata = solar_cell.main(*cell, **SAMPLING)
    mean, sd = exact_cell_posterior(*table(cell).T)
    errors = ([float(idata.posterior[name].mean()) for name in [*CELL, "noise"]] - mean) / sd
    print("errors in sd:", errors.round(3))
    assert idata.design.sizes["run"] <= 100
    np.testing.assert_array_less(abs(errors), 0.3)


@pytest.mark.slow
def test_modflow_gives_the_aquifers_conductivity(aquifer):
    idata = pumping_test.main(*aquifer, **SAMPLING)
    k = idata.posterior["k"]
    assert idata.design.sizes["run"] <= 25
    # Four Monte Carlo errors at an effective sample size of 400.
    assert float(k.mean()) == pytest.approx(66.1, abs=0.35)
    assert float(k.std()) == pytest.approx(1.7, abs=0.25)


def test_the_fins_deck_solves_the_fin_equation():
    m = np.sqrt(4 * 25 / (120 * 0.01))
    exact = 20 + 70 * np.cosh(m * (0.2 - fin.SENSORS)) / np.cosh(m * 0.2)
    np.testing.assert_allclose(fin.solver(fin.SENSORS, base=90, transfer=25), exact, rtol=1e-5)


@pytest.mark.slow
def test_the_fin_example_finds_the_values_behind_its_data():
    posterior = fin.main(**SAMPLING).posterior
    for name, truth in {"base": 90, "transfer": 25}.items():
        assert abs(posterior[name].mean() - truth) < 3 * posterior[name].std() < 0.1 * truth
