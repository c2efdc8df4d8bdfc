"""What a control file means."""

import logging

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.programs.pest.case import Case
from tests.pest import toy
from tests.pest.toy import OBSERVATIONS, PARAMETERS, classic

CLEAN = classic(more="++forecasts(q2)")
SAVED = {
    "clean": CLEAN.encode(),
    "crlf": CLEAN.replace("\n", "\r\n").encode() + b"\x1a",
    "bom": CLEAN.encode("utf-8-sig"),
    "comments": ("\n# Höhe\n" + CLEAN.replace("\n", " # tied, °C\n\n")).encode("cp1252"),
    "upper case": CLEAN.replace(PARAMETERS, PARAMETERS.upper()).replace("* par", "*  PAR").replace("q2", "Q2").encode(),
    "fortran": CLEAN.replace(" 1000 ", " 1.0D+03 ").replace(" 460 ", " 4.6d2 ").replace("0.001", "1d-3").encode(),
    "early option": classic().replace("1 1 1\n", "1 1 1\n++ max_n_super(3) predictions( q2 )\n++# note\n").encode(),
    "odd solver settings": CLEAN.replace("0.03 10\n", "0.03 10.0\n").replace("\n1 1 1\n", "\n").encode(),
    "a line without dercom": CLEAN.replace("1000 cond 1 0 1", "1000 cond 1 0").encode(),
    "empty section": CLEAN.replace("* observation groups\nhead", "* lsqr\n* observation groups").encode(),
}


def check(case):
    assert list(case.adjustable.index) == ["k1", "r"]
    assert case.adjustable[["parval1", "parlbnd", "parubnd"]].values.tolist() == [[10, 0.1, 1000], [3, -1, 7]]
    assert case.ties.expand(np.array([4.0, 5.0])).tolist() == [4, 8, 5, 0.5]
    assert case.control.parameters[["scale", "offset"]].values.tolist() == [[1, 0], [1, 0], [-2, 10], [1, 0]]
    assert case.weighted[["place", "low", "sd"]].values.tolist() == [[0, 2.6, 0.1], [1, 3.9, 0.1], [3, 460, 10]]
    assert case.forecasts == ["q2"] and case.commands == [toy.COMMAND]


def read(folder, text):
    (folder / "case.pst").write_text(text)
    return Case(folder / "case.pst")


@pytest.mark.parametrize("form", SAVED)
def test_a_file_as_people_save_it(form, tmp_path):
    (tmp_path / "case.pst").write_bytes(SAVED[form])
    check(Case(tmp_path / "case.pst"))


def test_external_tables_in_another_folder_and_letter_case(tmp_path):
    (tmp_path / "Forecasts.txt").write_text("Q2\n")
    check(Case(toy.external(tmp_path, options="forecasts forecasts.txt")))


def test_a_keywords_value_keeps_its_spaces_and_a_solvers_is_not_judged(tmp_path):
    case = Case(toy.external(tmp_path, options='Forecasts q2 h3\nparcov "My prior.cov"\nnumlam many\nlamforgive'))
    assert case.forecasts == ["q2", "h3"] and case.option("parcov") == "My prior.cov"


def test_a_tables_names_stay_text_and_its_comments_and_missing_values_count_for_nothing(tmp_path):
    parameters = "parnme,partrans,parval1,parlbnd,parubnd,pargp\n007,None,1,0,2,NA\n1.10,log,1,0.1,2,NA\n"
    observations = "obsnme obsval weight obgnme less_than\n#old 1 1 na -999\n12d-1 1d-1 1 NA -999\nnull 2 1 na -999.0\n"
    path = toy.external(tmp_path, parameters, observations)
    path.write_text(path.read_text().replace("missing_values none", "missing_value -999"))
    case = Case(path)
    assert case.adjustable["pargp"].to_dict() == {"007": "na", "1.10": "na"}
    assert case.weighted[["low", "high"]].T.to_dict("list") == {"12d-1": [0.1, 0.1], "null": [2, 2]}


def test_names_that_pyemu_would_take_for_a_tie_a_comment_or_an_option(tmp_path):
    case = read(tmp_path, classic(command="pest++/run").replace("k1", "untied").replace("h1", "well#1"))
    assert list(case.adjustable.index) == ["untied", "r"] and case.ties.source.tolist() == [0, 0, 1, -1]
    assert case.weighted.index[0] == "well#1" and case.commands == ["pest++/run"]


def test_tie_by_group_leaves_the_users_own_ties_alone(tmp_path):
    more = "a log factor 2 1 9 cond 1 0 1\nb log factor 6 1 9 cond 1 0 1\nc none factor 6 1 9 flux 1 0 1\nk2 k1"
    case = read(tmp_path, classic(PARAMETERS.replace("k2 k1", more), more="++tie_by_group(true)"))
    assert list(case.adjustable.index) == ["k1", "r", "a"]
    assert case.ties.expand(np.array([1.0, 2.0, 3.0])).tolist() == [1, 2, 2, 0.5, 3, 9, 4]


def test_a_parameter_that_is_tied_to_a_fixed_one_stays(tmp_path):
    case = read(tmp_path, classic(PARAMETERS.replace("k2 k1", "k2 s")))
    assert case.ties.expand(np.array([4.0, 5.0])).tolist() == [4, 20, 5, 0.5]


def test_commands_for_derivatives_are_not_run(tmp_path):
    assert read(tmp_path, classic(command="one\ntwo")).commands == ["one", "two"]
    assert read(tmp_path, classic(PARAMETERS.replace("10 1\n", "10 2\n"), command="one\ntwo")).commands == ["one"]


def test_the_prediction_of_a_predictive_analysis_is_no_datum(tmp_path):
    check(read(tmp_path, classic().replace("estimation", "prediction").replace("0 0 future", "0 1 predict")))


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("pcf", "ptf ~", "starts with 'pcf'"),
        ("10 0.1 1000", "10 0 1000", "k1 is log-transformed, so its bounds must be positive"),
        ("10 0.1 1000", "10,5 0.1 1000", "parval1 of k1 must be a number, not '10,5'"),
        ("k1 log", "k1 ln", "partrans of k1 must be"),
        ("k2 k1", "k2 k9", "k2 is tied, but to none"),
        ("k2 k1", "k2 k2", "go round in a circle"),
        ("k1 log factor 10", "k1 none factor 0", "starts at 0"),
        ("h2 3.9", "h1 3.9", "h1 is listed more than once"),
        ("h2 3.9 10 head", "h2 3.9", "obgnme is missing for h2"),
        (OBSERVATIONS, "h1 1 0 head", "No observation has a weight"),
        ("k2 k1", "k2 k1\nk3 = k1 * 2", "secondary parameters are not supported"),
        ("groups\nhead", "groups\nhead noise.cov", "covariance file for an observation group is not supported"),
        ("++forecasts(q2)", "++parcov(gone.unc)", "gone.unc, does not exist"),
        ("++forecasts(q2)", "++par_sigma_range(0)", "par_sigma_range must be a positive number"),
        ("++forecasts(q2)", "* prior information\npi k1 = 1 1 g", "must read like"),
        ("++forecasts(q2)", "* prior information\npi 1 * k9 = 1 1 g", "names k9, which is no parameter"),
        ("++forecasts(q2)", "* prior information\npi 1 * log(r) = 1 1 g", "may not be positive"),
    ],
)
def test_a_fault_is_named(old, new, message, tmp_path):
    (tmp_path / "case.pst").write_text(CLEAN.replace(old, new))
    with pytest.raises(ValueError, match=message):
        ac.from_pest(tmp_path / "case.pst")


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ("obsnme obsval weight obgnme\nh1 none 1 head\n", "obsval is missing for h1"),
        ("obsnme obsval weight obgnme\nh1 1 none head\n", "weight is missing for h1"),
        ("obsnme obsval weight obgnme\nh1 2 6 10 head\n", "obs.dat.*Expected 4 fields in line 2"),
        ("obsnme obsval weight obgnme cycle\nh1 1 1 head 0\nh2 1 1 head 1\n", "cycles are not supported"),
    ],
)
def test_a_blank_cell_gets_no_default(table, message, tmp_path):
    with pytest.raises(ValueError, match=message):
        ac.from_pest(toy.external(tmp_path, observations=table))


def test_ignored_options_take_one_line_and_the_models_files_are_not_needed(tmp_path, caplog):
    (tmp_path / "case.pst").write_text(classic(more="++ies_num_reals(50) forecasts(q2)\n++lambdas(1,10)"))
    with caplog.at_level(logging.INFO, "pymc_adaptcal"):
        model = ac.from_pest(tmp_path / "case.pst")
    (line,) = [message for message in caplog.messages if "ies_num_reals" in message]
    assert "lambdas" in line and "forecasts" not in line
    assert model.coords["parnme"] == ("k1", "r") and model.coords["obsnme"] == ("h1", "h2", "h3", "q1", "q2")
    assert model.coords["forecast"] == ("q2",)
