"""`UMBridge`, against the server of the package umbridge on loopback."""

import socket
import subprocess
from contextlib import contextmanager
from dataclasses import replace

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.store.ledger import Ledger
from tests.runs.toy import SIGNATURE, X, asked, assert_right, calibration, carry_out, decay, python

SERVER = """
import socket, umbridge
from aiohttp import web

class Decay(umbridge.Model):
    def get_input_sizes(self, config):
        return [1, 2] if self.name == "site" else [1, 1]

    def get_output_sizes(self, config):
        return [1] if self.name == "site" else config.get("sizes", [2, 3])

    def supports_evaluate(self):
        return True

    def __call__(self, inputs, config):
        if self.name == "site":
            return [[float(decay(inputs[0][0], *inputs[1]))]]
        (a,), (b,) = inputs
        if a == -1:
            raise ArithmeticError
        if a == -3:
            time.sleep(600)
        output = decay(X, np.nan if a == -2 else a, b) * config.get("scale", 1)
        return [part.tolist() for part in np.split(np.resize(output, sum(self.get_output_sizes(config))), [2])]

# serve_models would listen on every interface.
run_app = web.run_app
web.run_app = lambda app, port: run_app(app, sock=socket.socket(fileno=int(sys.argv[1])))
umbridge.serve_models([Decay("forward"), Decay("site")], max_workers=4)
"""


@contextmanager
def serving():
    with socket.create_server(("127.0.0.1", 0)) as listener:
        url, handle = f"http://127.0.0.1:{listener.getsockname()[1]}", listener.fileno()
        server = python(SERVER, handle, pass_fds=[handle], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
    try:
        yield url, server
    finally:
        server.kill()
        server.wait()


@pytest.fixture(scope="module")
def url():
    with serving() as (url, _):
        yield url


def test_a_served_model_is_calibrated_on_two_workers(url):
    assert_right(calibration(ac.UMBridge(url)).run(8, workers=2, progressbar=False), 8)


def test_config_sites_and_shapes_reach_the_model(url):
    np.testing.assert_array_equal(ac.UMBridge(url, config={"scale": 2})(a=0.3, b=0.7), 2 * decay(X, 0.3, 0.7))
    pointwise = ac.UMBridge(url, "site").bound(replace(SIGNATURE, pointwise=True))
    assert pointwise(1.5, b=0.7, a=0.3) == decay(1.5, 0.3, 0.7)
    table = ac.UMBridge(url, config={"sizes": [2, 4]}).bound(replace(SIGNATURE, shape=(3, 2)))
    assert table(X, a=0.3, b=0.7).shape == (3, 2)


def test_the_models_faults_are_failed_runs(url):
    runs = carry_out(ac.UMBridge(url), asked([-1, -2, 1]))
    assert [run.status for run in runs] == ["failed", "failed", "ok"]
    assert "500" in runs[0].message
    assert "nan" in runs[1].message
    assert carry_out(ac.UMBridge(url), asked([-3]), timeout=1)[0].status == "timeout"


@pytest.mark.parametrize(
    ("name", "config", "match"),
    [
        ("backward", None, r"no model 'backward', only \['forward', 'site'\]"),
        ("site", None, r"sizes \[1, 2\], but would get 2"),
        ("forward", {"sizes": [2, 4]}, r"sizes \[2, 4\].*shape \(5,\)"),
    ],
)
def test_a_model_that_does_not_fit_costs_no_run(url, name, config, match):
    with pytest.raises(ValueError, match=match):
        carry_out(ac.UMBridge(url, name, config=config), ledger := asked([1.0]))
    assert ledger.read().tally == "1 pending"


def test_a_lost_server_stops_the_loop_and_blames_no_run(url, tmp_path):
    with serving() as (doomed, server):
        cal = calibration(ac.UMBridge(doomed), store=tmp_path / "runs.db")
        steps = cal.steps(8, progressbar=False)
        next(steps)
        server.kill()
        server.wait()
        with pytest.raises(RuntimeError, match="cannot be reached"):
            next(steps)
    assert len(cal.pending) == 1
    assert_right(calibration(ac.UMBridge(url), store=tmp_path / "runs.db").run(8, progressbar=False), 8)
    with pytest.raises(ac.StoreError, match="config has changed"):
        Ledger(SIGNATURE, tmp_path / "runs.db", deck=ac.UMBridge(url, config={"scale": 2}).digests()[0])
