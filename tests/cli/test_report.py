"""`adaptcal report`."""

import base64
import io
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import pymc as pm
import pytest

import pymc_adaptcal as ac
from tests.report.cases import NOISE, TIMES, decay, errors

NAME, MESSAGE, TITLE = "<b>rate $\\nonsense$", '<img src="mesh.png"> & </pre> é', "<i>May</title>"


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts = [], []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, text):
        self.texts.append(text)


def fragile(times, **params):
    if params["height"] > 3:
        raise RuntimeError(MESSAGE)
    return decay(times, params["height"], params[NAME])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_adaptcal.CalibrationWarning")
def test_the_page_stands_alone_and_users_text_stays_text(adaptcal, tmp_path):
    with pm.Model():
        height, rate = pm.Uniform("height", 0.5, 4), pm.Uniform(NAME, 0.2, 2)
        y = ac.Simulator("y", fragile, [height, rate], x=TIMES)
        pm.Normal("z", y, NOISE, observed=decay(TIMES, 2.0, 0.8) + errors())
        total = ac.Simulator("total", lambda height: height**2, [height], shape=())
        pm.Normal("weighed", total, 0.2, observed=4.1)
        options = {"draws": 200, "chains": 2, "cores": 1, "until_converged": False}
        idata = ac.calibrate(22, initial=7, random_seed=1, progressbar=False, sample_kwargs=options)
    idata.to_netcdf(str(tmp_path / "result.nc"))
    figures = plt.get_fignums()
    assert adaptcal("report", "result.nc", "-o", "report.html", "--title", TITLE).stdout == ""
    assert plt.get_fignums() == figures
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))

    assert {TITLE, NAME, "height", ac.summary(idata).verdict} <= set(page.texts)
    failed = int((idata["design_y"]["status"] == "failed").sum())
    assert any(text.startswith(f"{failed} run") and text.endswith(MESSAGE) for text in page.texts)
    assert not {tag for tag, _ in page.tags} & {"b", "i", "script", "link", "a"}
    assert [text for text in page.texts if "could not be drawn" in text] == []
    sources = [attributes["src"] for _, attributes in page.tags if "src" in attributes]
    assert len(sources) == 2 + 3 * 2  # Three plots are drawn for each simulator.
    for source in sources:
        assert plt.imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,")))).std() > 0.05


def test_a_wrong_file_writes_nothing(adaptcal, simple, tmp_path):
    before = simple.read_bytes()
    assert "not a result" in adaptcal("report", simple, "-o", "report.html", code=1).stderr
    assert "overwrite" in adaptcal("report", simple, "-o", "runs.db", code=2).stderr
    assert list(tmp_path.iterdir()) == [simple] and simple.read_bytes() == before
