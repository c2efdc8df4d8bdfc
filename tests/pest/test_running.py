"""The model's runs, their store, and PEST++'s ensembles."""

import os
import shutil
import sys

import cloudpickle
import numpy as np
import pandas as pd
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.execution.runner import RunContext
from pymc_adaptcal.spec.outcome import Job
from tests.pest import toy
from tests.pest.toy import COMMAND, PARAMETERS, classic
from tests.shell import run

posix = pytest.mark.skipif(os.name == "nt", reason="needs a POSIX shell")


def once(path, **options):
    return ac.from_pest(path, **options).program(par=[100.0, 1.0])


def started(path, budget=3):
    return ac.Calibration(ac.from_pest(path), store=path.with_name("runs.db"), random_seed=0).run(
        budget, progressbar=False
    )


def ensembles(count=6):
    rng = np.random.default_rng(0)
    k1, r = 10 ** rng.uniform(0, 2, count), rng.uniform(0, 6, count)
    index = pd.Index([*map(str, range(count - 1)), "base"], name="real_name")
    parameters = pd.DataFrame({"s": 0.5, "r": r, "k2": 2 * k1, "k1": k1}, index)
    return parameters, pd.DataFrame(toy.outputs(k1, r), index, ["h1", "h2", "h3", "q1", "q2"])


def test_a_run_has_ties_scale_and_offset_and_leaves_the_folder_alone(tmp_path):
    path = toy.write(tmp_path / "case")
    before = sorted(os.listdir(path.parent))
    assert once(path) == pytest.approx(toy.outputs(100.0, 1.0))
    assert sorted(os.listdir(path.parent)) == before


def test_names_from_windows(tmp_path):
    files = '".\\PEST files\\MODEL.TPL" .\\Model.IN\n.\\model.INS MODEL.out'
    path = toy.write(tmp_path, classic(files=files, command=COMMAND.replace("model.py", ".\\MODEL.py")))
    (tmp_path / "pest files").mkdir()
    (tmp_path / "model.tpl").rename(tmp_path / "pest files" / "model.tpl")
    (tmp_path / "model.in").write_text("an old input")
    assert once(path) == pytest.approx(toy.outputs(100.0, 1.0))


def test_commands_run_in_turn_until_one_fails(tmp_path):
    path = toy.write(tmp_path, classic(command=f"echo 2.0 > gain.txt\n{COMMAND}"))
    assert once(path)[0] == pytest.approx(2 * 2 + 8 / 4)
    with pytest.raises(ac.SimulatorError, match="exit code 3"):
        once(path, command=[f'"{sys.executable}" -c "raise SystemExit(3)"', COMMAND], keep="none")


def test_an_old_output_is_never_read(tmp_path):
    path = toy.write(tmp_path, classic(command="echo nothing"))
    (tmp_path / "MODEL.OUT").write_text("heads 1 2 3\nflows 4 5\n")
    with pytest.raises(ac.SimulatorError, match=r"(?i)wrote no model\.out"):
        once(path, keep="none")


def test_a_later_step_that_reads_the_solvers_old_results_makes_a_failed_run(tmp_path):
    path = toy.write(tmp_path, classic(command=f"{COMMAND}\n{COMMAND.replace('model.py', 'post.py')}"))
    solver = toy.MODEL.replace("gain =", "k1 < 500 or __import__('sys').exit()\ngain =").replace("model.out", "raw")
    (tmp_path / "model.py").write_text(solver)
    (tmp_path / "post.py").write_text("open('model.out', 'w').write(open('raw').read())")
    (tmp_path / "model.in").write_text("1.0E+02\n200\n8\n.5\n")
    for script in ("model.py", "post.py"):
        run(sys.executable, script, cwd=tmp_path)
    program = ac.from_pest(path, keep="none").program
    for values in ([100.0, 1.0], [50.0, 1.0]):  # The old run itself may be repeated.
        assert program(par=values) == pytest.approx(toy.outputs(*values))
    with pytest.raises(ac.SimulatorError, match="equal the old ones"):
        program(par=[900.0, 1.0])


@posix
def test_a_script_in_the_folder_runs_and_a_batch_file_needs_another_command(tmp_path):
    path = toy.write(tmp_path, classic(command="model.bat"))
    (tmp_path / "model.bat").write_text("model.exe\r\n")
    (tmp_path / "model.bat").chmod(0o755)
    with pytest.raises(ValueError, match=r"Windows batch file.*`command`"):
        once(path)
    (tmp_path / "go").write_text(f"#!/bin/sh\n{COMMAND}\n")
    (tmp_path / "go").chmod(0o755)
    assert once(path, command="go.exe") == pytest.approx(toy.outputs(100.0, 1.0))


def test_a_command_may_name_files_outside_the_folder(tmp_path):
    path = toy.write(tmp_path / "case", classic(command=COMMAND.replace("model.py", "..\\Tools\\model.py")))
    (tmp_path / "tools").mkdir()
    script = (path.parent / "model.py").rename(tmp_path / "tools" / "model.py")
    assert once(path) == pytest.approx(toy.outputs(100.0, 1.0))
    program = ac.from_pest(path).program
    program._read_files()
    assert str(script) in program.parts()
    if os.name != "nt":
        (go := tmp_path / "tools" / "go").write_text(f"#!/bin/sh\n{COMMAND.replace('model.py', str(script))}\n")
        go.chmod(0o755)
        assert once(path, command="..\\tools\\go.exe") == pytest.approx(toy.outputs(100.0, 1.0))


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("case.pst", "model.tpl", "gone.tpl", "names gone.tpl"),
        ("case.pst", "model.out", "..\\model.out", "must have a relative path within"),
        ("case.pst", "model.in\n", "C:\\model\\model.in\n", "must have a relative path within"),
        ("model.tpl", " r ", " s ", "No template names r"),
        ("model.tpl", " s ", " t ", "templates name t"),
        ("model.ins", " !q2!", "", "No instruction reads q2"),
    ],
)
def test_faults_in_the_files_are_named_when_a_run_is_needed(file, old, new, message, tmp_path):
    path = toy.write(tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    model = ac.from_pest(path)
    with pytest.raises(ValueError, match=message):
        model.program(par=[1.0, 1.0])


@pytest.mark.slow
def test_a_worker_makes_a_run_without_pymc(tmp_path):
    program = ac.from_pest(toy.write(tmp_path / "case")).program
    program._read_files()
    runner = program.runner(RunContext(None, "token", None, {}, local=False))
    (tmp_path / "job").write_bytes(cloudpickle.dumps((runner, Job(0, 1, None, {"par": np.array([100.0, 1.0])}))))
    code = "import pickle, sys; r, job = pickle.load(open(sys.argv[1], 'rb')); o = r(job); r.tidy(job, o); r.close()"
    printed = run(sys.executable, "-c", f"{code}; print(o.output[3], 'pymc' in sys.modules)", tmp_path / "job")
    assert printed.split() == ["800.0", "False"]


@pytest.mark.slow
def test_a_store_in_the_folder_resumes_and_notices_changes(tmp_path, caplog):
    path = toy.write(tmp_path / "case")
    first = started(path).runs
    assert first["parameter"].values.tolist() == ["k1", "r"]
    assert first["output"].values == pytest.approx(toy.outputs(*first["theta"].values.T), rel=1e-5, abs=1e-3)

    # None of this changes a run.
    path = shutil.move(path.parent, tmp_path / "moved") / "case.pst"
    path.write_text(classic(PARAMETERS.replace("3 -1 7", "2 -2 9")).replace("460 0.1", "450 0.2"))
    (path.parent / "notes.txt").write_text("new")
    assert started(path, 4).runs.sizes["run"] == 4 and "Repeating" not in caplog.text
    assert not list(path.parent.glob("runs.db.runs/*/runs.db*"))
    (path.parent / "notes.txt").write_text("edited")
    assert started(path, 5).runs.sizes["run"] == 5 and "`notes.txt` changed" in caplog.text

    for name, old, new in [
        ("model.tpl", "ptf ~\n", "ptf ~\n1 "),
        ("model.ins", "w ", "w w "),
        ("case.pst", "0.5", ".6"),
    ]:
        text = (file := path.with_name(name)).read_text()
        file.write_text(text.replace(old, new))
        with pytest.raises(ac.StoreError, match="deck"):
            started(path, 6)
        file.write_text(text)
    calibration = started(path, 5)
    path.with_name("gain.txt").write_text("1.5")
    with pytest.raises(ValueError, match=r"gain\.txt has changed"):
        calibration.run(6, progressbar=False)
    with pytest.warns(ac.CalibrationWarning, match=r"has changed.*gain\.txt"):
        assert (started(path, 9).runs["status"] == "ok").sum() == 5


@pytest.mark.parametrize("kind", ["csv", "jcb", "table", "pyemu"])
def test_ensembles_are_matched_by_name_without_the_models_files(kind, tmp_path, pyemu):
    (path := tmp_path / "case.pst").write_text(classic())
    parameters, observations = ensembles()
    given = [parameters.rename(columns=str.upper), observations.iloc[[5, 0, 3, 1], ::-1]]
    if kind == "pyemu":
        pst = pyemu.Pst(str(path))
        given = [pyemu.ParameterEnsemble(pst, parameters.copy()), pyemu.ObservationEnsemble(pst, given[1])]
        given[0].transform()
    elif kind != "table":
        for number, table in enumerate(given):
            given[number] = tmp_path / f"{number}.{kind}"
            (table.to_csv if kind == "csv" else pyemu.Matrix.from_dataframe(table).to_coo)(str(given[number]))
    runs = ac.Calibration(ac.from_pest(path)).add_runs(*given).runs
    assert runs["theta"].values == pytest.approx(parameters.iloc[[0, 1, 3, 5]][["k1", "r"]].values)
    assert runs["output"].values == pytest.approx(observations.iloc[[0, 1, 3, 5]].values)


@pytest.mark.parametrize("kind", ["sweep", "sweep's table", "by columns"])
def test_other_layouts_of_pestpp(kind, tmp_path):
    parameters, observations = (table.set_axis(range(1, 7)) for table in ensembles())
    parameters.to_csv(tmp_path / "in.csv")
    observations = observations.drop(3) if kind == "by columns" else observations
    if kind == "by columns":
        observations.T.to_csv(given := tmp_path / "out.csv")
    else:
        observations.loc[3] = -1e10
        sweep = observations.rename_axis("input_run_id").reset_index().rename_axis("run_id")
        sweep.assign(failed_flag=[0, 0, 1, 0, 0, 0], phi=1.0).to_csv(given := tmp_path / "out.csv")
        given = given if kind == "sweep" else pd.read_csv(given, index_col=0)
    runs = ac.Calibration(ac.from_pest(toy.write(tmp_path))).add_runs(tmp_path / "in.csv", given).runs
    assert runs.sizes["run"] == 5
    assert runs["output"].values == pytest.approx(toy.outputs(*runs["theta"].values.T))


@pytest.mark.parametrize(
    ("name", "message"),
    [("case.obs+noise.csv", "with noise"), ("case.3.obs.csv", "different iterations"), ("case.obs.csv", "emulator's")],
)
def test_an_ensemble_that_is_not_of_these_runs_is_refused(name, message, tmp_path):
    calibration = ac.Calibration(ac.from_pest(toy.write(tmp_path)), store=tmp_path / "case.db")
    for table, file in zip(ensembles(), ["case.0.par.csv", name], strict=True):
        table.to_csv(tmp_path / file)
    with pytest.raises(ValueError, match=message):
        calibration.add_runs(tmp_path / "case.0.par.csv", tmp_path / name)


def test_an_ensemble_whose_rows_are_longer_than_its_header_is_refused(tmp_path):
    (tmp_path / "in.csv").write_text("real_name,k1,r,s\n0,12,1.5,0.5,\n1,3,2.5,0.5,\n")
    with pytest.raises(ValueError, match=r"in\.csv cannot be read.*4 fields in line 2, saw 5"):
        ac.Calibration(ac.from_pest(toy.write(tmp_path))).add_runs(tmp_path / "in.csv", ensembles(2)[1])


def test_ensembles_of_another_case_are_refused(tmp_path):
    calibration = ac.Calibration(ac.from_pest(toy.write(tmp_path)))
    parameters, observations = ensembles()
    with pytest.raises(ValueError, match="fixes or ties k2 at other values"):
        calibration.add_runs(parameters.assign(k2=20.0), observations)
    with pytest.raises(ValueError, match="no column for a parameter"):
        calibration.add_runs(observations, parameters)


def test_runs_carry_over_when_a_parameter_is_set_free(tmp_path):
    old = ac.Calibration(ac.from_pest(toy.write(tmp_path))).add_runs(*ensembles()).runs
    freed = ac.from_pest(toy.write(tmp_path, classic(PARAMETERS.replace("s fixed", "s none"))))
    runs = ac.Calibration(freed).add_runs(old, fixed={"s": 0.5}).runs
    assert runs["theta"].sel(parameter=["k1", "r", "s"]).values == pytest.approx(
        ensembles()[0][["k1", "r", "s"]].values
    )
