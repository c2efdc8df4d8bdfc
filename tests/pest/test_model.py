"""The prior and the likelihood, against SciPy and formulas written out here."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import pymc_adaptcal as ac
from pymc_adaptcal.model._backend.evaluator import Evaluator
from pymc_adaptcal.model.graph.snapshot import Snapshot
from pymc_adaptcal.model.target.space import Space
from pymc_adaptcal.programs.pest.case import Case
from pymc_adaptcal.programs.pest.prior import prior_of
from tests.pest import toy
from tests.pest.toy import OBSERVATIONS, PARAMETERS, classic

Z = np.array([-4.0, -1.3, 0.0, 0.4, 2.5])
THREE = PARAMETERS.replace("k2 tied", "k2 log").replace("\nk2 k1", "")
NAMES = ["k1", "k2", "r"]
COV = np.array([[0.04, 0.03, 0.0], [0.03, 0.09, 0.0], [0.0, 0.0, 0.25]])


def par_at(model, points):
    function = Evaluator([model["par_z"]], [model["par"]])
    return np.array([function(point)[0] for point in points])


def quantiles(mean, sd, low, high):
    return stats.truncnorm.ppf(stats.norm.cdf(Z), (low - mean) / sd, (high - mean) / sd, mean, sd)


def gaussian(path, parcov):
    prior = prior_of(Case(path), parcov)
    correlation = np.eye(len(prior.sd))
    for places, root in prior.roots:
        correlation[np.ix_(places, places)] = root @ root.T
    return prior.mean, correlation * np.outer(prior.sd, prior.sd)


def log_likelihood(model, output):
    space = Space(Snapshot(model))
    return Evaluator([space.output], [space.log_density(space.form.likelihood)])(output)[0]


@pytest.mark.parametrize(
    ("change", "more", "of_k", "of_r"),
    [
        (("", ""), "", (1, 1, -1, 3), (3, 2, -1, 7)),
        (("3 -1 7", "7 -1 7"), "++par_sigma_range(8)", (1, 0.5, -1, 3), (7, 1, -1, 7)),
        (("", ""), "++enforce_tied_bounds(true)", (1, 1, -1, np.log10(25)), (3, 2, -1, 7)),
        # Precisions 1 + 4 and ¼ + 1 + 1.
        (
            ("", ""),
            "* prior information\na 1 * LOG(k1)\n& = 2.0 2 regul\n"
            "b -2 * r = -2 0.5 pi\nc 1 * r = 0 1 pi\nd 1 * r = 9 0 pi",
            (9 / 5, 5**-0.5, -1, 3),
            (1.75 / 2.25, 1 / 1.5, -1, 7),
        ),
    ],
)
def test_the_prior_is_a_truncated_gaussian(change, more, of_k, of_r, tmp_path):
    model = ac.from_pest(toy.write(tmp_path, classic(PARAMETERS.replace(*change), more=more)))
    k, r = par_at(model, np.column_stack([Z, Z])).T
    assert np.log10(k) == pytest.approx(quantiles(*of_k), abs=1e-8)
    assert r == pytest.approx(quantiles(*of_r), abs=1e-8)
    assert not model.potentials
    far = par_at(model, [[-50.0, -50.0], [50.0, 50.0]])
    assert (far >= [0.1, -1]).all() and (far <= [1000, 7]).all()


def test_a_stated_standard_deviation_has_tails_up_to_the_bounds(tmp_path):
    table = (
        "parnme,partrans,parval1,parlbnd,parubnd,pargp,standard_deviation\nk1,log,10,.1,1000,a,\nr,none,3,-1,7,b,0.1"
    )
    model = ac.from_pest(toy.external(tmp_path, table))
    assert par_at(model, [[0.0, -12.0], [0.0, 2.0]]) == pytest.approx(np.array([[10, 1.8], [10, 3.2]]))


def test_bounds_that_pest_would_query_give_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="other way round"):
        model = ac.from_pest(toy.write(tmp_path, classic(PARAMETERS.replace("3 -1 7", "3 7 -1"))))
    assert par_at(model, np.column_stack([Z, Z]))[:, 1] == pytest.approx(quantiles(3, 2, -1, 7))
    with pytest.warns(UserWarning, match="starts outside its bounds"):
        model = ac.from_pest(toy.write(tmp_path, classic(PARAMETERS.replace("3 -1 7", "90 -1 7"))))
    assert par_at(model, np.column_stack([Z, Z]))[:, 1] == pytest.approx(quantiles(7, 2, -1, 7))


@pytest.mark.parametrize("scale", [1.0, 1e-9])
@pytest.mark.parametrize("kind", ["cov", "jcb", "csv", "unc", "object"])
def test_each_kind_of_covariance_is_matched_by_name(kind, scale, tmp_path, pyemu):
    order = ["r", "s", "k2", "k1"]
    table = pd.DataFrame(scale * COV, NAMES, NAMES).reindex(index=order, columns=order, fill_value=0.0)
    table.loc["s", "s"] = 1.0
    cov = pyemu.Cov(table.to_numpy(), order)
    source = tmp_path / f"Prior.{kind}"
    if kind == "unc":
        pyemu.Cov(scale * COV[:2, :2] / 4, ["x", "y"]).to_ascii(str(tmp_path / "Block.mat"))
        source.write_text(
            f"# the prior\nSTART STANDARD_DEVIATION\n std_multiplier {scale**0.5}\n\n R 0.5\nEND STANDARD_DEVIATION\n"
            "START COVARIANCE_MATRIX\n file Block.mat\n variance_multiplier 4.0d0\n first_parameter k1\n"
            " last_parameter k2\nEND COVARIANCE_MATRIX\n"
        )
    elif kind != "object":
        {"cov": cov.to_ascii, "jcb": cov.to_coo, "csv": table.to_csv}[kind](str(source))
    _, found = gaussian(toy.write(tmp_path, classic(THREE)), cov if kind == "object" else source)
    assert found / scale == pytest.approx(COV, abs=1e-6)


@pytest.mark.parametrize("names", ["first_parameter K1\nlast_parameter k2", "parameter_list_file prior/list.dat"])
def test_an_uncertainty_file_names_the_rows_of_a_bare_matrix_from_the_control_files_folder(names, tmp_path):
    (tmp_path / "prior").mkdir()
    np.savetxt(tmp_path / "prior/block.mat", COV[:2, :2], header="2 2 1", comments="")
    (tmp_path / "prior/list.dat").write_text("K1\nk2\n")
    (source := tmp_path / "prior/prior.unc").write_text(
        f"START COVARIANCE_MATRIX\nfile prior\\block.mat\n{names}\nEND COVARIANCE_MATRIX\n"
        "START STANDARD_DEVIATION\nr 0.5\nEND STANDARD_DEVIATION\n"
    )
    assert gaussian(toy.write(tmp_path, classic(THREE)), source)[1] == pytest.approx(COV)


def test_the_model_has_the_correlations_of_the_file_that_the_control_file_names(tmp_path, pyemu):
    order = [0, 2, 1]  # k1 and r are correlated, so the block is not contiguous.
    pyemu.Cov(COV / 100, ["k1", "r", "k2"]).to_ascii(str(tmp_path / "Prior.cov"))
    path = toy.write(tmp_path, classic(THREE, more="++parcov(Prior.cov)"))
    steps = par_at(ac.from_pest(path), np.eye(3))
    steps[:, :2] = np.log10(steps[:, :2])
    steps -= [1, np.log10(20), 3]
    assert steps.T @ steps == pytest.approx(COV[np.ix_(order, order)] / 100, abs=1e-9)
    assert par_at(ac.from_pest(path, parcov=False), [[0, 0, Z[1]]])[0, 2] == pytest.approx(quantiles(3, 2, -1, 7)[1])
    with pytest.raises(ValueError, match="lacks r"):
        ac.from_pest(path, parcov=pd.DataFrame(COV[:2, :2], NAMES[:2], NAMES[:2]))
    with pytest.raises(ValueError, match="not positive definite"):
        ac.from_pest(path, parcov=pd.DataFrame(2 - np.eye(3), NAMES, NAMES))


def test_prior_information_conditions_a_correlated_prior(tmp_path):
    path = toy.write(tmp_path, classic(THREE, more="* prior information\npi 2 * log(k2) = 3 4 regul"))
    mean, cov = gaussian(path, pd.DataFrame(COV, NAMES, NAMES))
    precision = np.linalg.inv(COV) + np.diag([0, 64, 0])
    assert cov == pytest.approx(np.linalg.inv(precision))
    assert precision @ mean == pytest.approx(np.linalg.solve(COV, [1, np.log10(20), 3]) + np.array([0, 64 * 1.5, 0]))


def test_equations_between_parameters_multiply_the_prior(tmp_path):
    equations = "a 1.0 * log(k1) - 2.0 * log(k2) = 0.5 3 regul\nb 1 * r + -1e-1 * k1 = 1 2 less_pi\nc 1 * s = 9 1 pi"
    with pytest.warns(UserWarning, match="c names fixed or tied"):
        model = ac.from_pest(toy.write(tmp_path, classic(THREE, more=f"* prior information\n{equations}")))
    penalty = Evaluator([model["par"]], [model["prior_information"]])
    assert penalty([10, 10, -0.5])[0] == pytest.approx(-0.5 * 4.5**2)
    assert penalty([10, 1, 5])[0] == pytest.approx(-0.5 * (1.5**2 + 6**2))


def test_a_fields_equations_go_into_its_gaussian(tmp_path):
    count = 210
    parameters = "\n".join(f"k{i} log factor {1 + i % 3} 0.01 100 g 1 0 1" for i in range(count))
    pairs = [(i, i + 2) for i in range(count - 10)]
    equations = "\n".join(f"p 1.0 * log(k{i}) - 1.0 * log(k{j}) = 0.1 2 regul" for i, j in pairs)
    path = toy.write(tmp_path, classic(parameters, more=f"* prior information\n{equations}"))
    mean, cov = gaussian(path, None)
    slopes = 2 * np.array([np.eye(count)[i] - np.eye(count)[j] for i, j in pairs])
    assert cov == pytest.approx(np.linalg.inv(np.eye(count) + slopes.T @ slopes))
    assert mean == pytest.approx(cov @ (np.log10(1 + np.arange(count) % 3) + 0.2 * slopes.sum(axis=0)))
    assert not ac.from_pest(path).potentials


def test_the_likelihood_is_pests_objective_function(tmp_path):
    rows = f"{OBSERVATIONS}\nlow 1 2 g_floor\nhigh 1 3 LESS_than\nsmooth 0 4 regul_h"
    model = ac.from_pest(toy.write(tmp_path, classic(observations=rows)))
    assert model.coords["data_obsnme"] == ("h1", "h2", "q1") and model.coords["regularisation_obsnme"] == ("smooth",)
    best = np.array([2.6, 3.9, 0, 460, 0, 1, 1, 0])
    for move, phi in [([0.1, 0, 5, -30, 5, 1, -1, 0], 1 + 9), ([0, 0, 0, 0, 0, -1, 1, 0.5], 4 + 9 + 4)]:
        assert log_likelihood(model, best + move) - log_likelihood(model, best) == pytest.approx(-phi / 2)


def test_stated_noise_and_ranges_in_a_table(tmp_path):
    table = (
        "obsnme obsval weight obgnme standard_deviation greater_than less_than\n"
        "a 1 7 x 0.5 none none\nb 1 2 x none none none\nc 1 3 x none 0 2\n"
    )
    model = ac.from_pest(toy.external(tmp_path, observations=table))
    assert log_likelihood(model, [2, 3, 1.9]) - log_likelihood(model, [1, 1, 1]) == pytest.approx(-(4 + 16) / 2)
    assert log_likelihood(model, [1, 1, -1]) - log_likelihood(model, [1, 1, 1]) == pytest.approx(-9 / 2)


def test_obscov_is_the_noise(tmp_path, pyemu):
    pyemu.Cov(COV, ["h1", "h2", "q1"]).to_ascii(str(tmp_path / "noise.cov"))
    model = ac.from_pest(toy.write(tmp_path, classic(more="++obscov(noise.cov)")))
    expected = stats.multivariate_normal.logpdf([2.6, 3.9, 460], [2.5, 4.2, 461], COV)
    assert log_likelihood(model, [2.5, 4.2, 0, 461, 0]) == pytest.approx(expected)
