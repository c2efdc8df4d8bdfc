"""`UMBridge`, against the server of the package umbridge on loopback."""

import base64
import json
import socket
import subprocess
import threading
from contextlib import contextmanager
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np
import pytest

import pymc_adaptcal as ac
from pymc_adaptcal.execution import dispatch
from pymc_adaptcal.programs import server as transport
from pymc_adaptcal.spec.signature import Members, Part
from tests.rig import SIGNATURE, X, asked, carry_out, decay, outcome_of, python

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

    def supports_gradient(self):
        return self.name == "adjoint"

    def supports_apply_jacobian(self):
        return self.name in ("tangent", "site")

    def block(self, out, wrt, inputs):
        if self.name == "site":
            (x,), (a, b) = inputs
            assert wrt == 1
            return np.exp(-b * x) * np.array([[1, -a * x]])
        (a,), (b,) = inputs
        assert a != 5
        return np.split(np.exp(-b * X) * (-a * X if wrt else 1), [2])[out][:, None]

    def gradient(self, out, wrt, inputs, sens, config):
        return (sens @ self.block(out, wrt, inputs)).tolist()

    def apply_jacobian(self, out, wrt, inputs, vec, config):
        return (self.block(out, wrt, inputs) @ vec).tolist()

    def __call__(self, inputs, config):
        if self.name == "site":
            return [[float(decay(inputs[0][0], *inputs[1]))]]
        (a,), (b,) = inputs
        if a == -1:
            raise ArithmeticError
        if a == -3:
            time.sleep(1.5)
        output = decay(X, np.nan if a == -2 else a, b) * config.get("scale", config.get("seed", 1))
        output[config.get("end", 5):] = np.nan
        return [part.tolist() for part in np.split(np.resize(output, sum(self.get_output_sizes(config))), [2])]

# serve_models would listen on every interface.
run_app = web.run_app
listener = socket.create_server(("127.0.0.1", 0))
print(listener.getsockname()[1], flush=True)
web.run_app = lambda app, port: run_app(app, sock=listener, print=None)
umbridge.serve_models([Decay(name) for name in ("forward", "site", "adjoint", "tangent")])
"""


@contextmanager
def serving():
    with python(SERVER, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL) as server:
        try:
            yield f"http://127.0.0.1:{int(server.stdout.readline())}", server
        finally:
            server.kill()


@pytest.fixture(scope="module")
def url():
    with serving() as (url, _):
        yield url


@contextmanager
def mocked(evaluate, authorization=None):
    """A server for many requests at once. It answers `evaluate(a)` as (status, text, *headers). Also gives a log."""
    fixed = {
        "/Info": {"protocolVersion": 1.0, "models": ["forward"]},
        "/ModelInfo": {"support": {"Evaluate": True}},
        "/InputSizes": {"inputSizes": [2]},
        "/OutputSizes": {"outputSizes": [5]},
    }

    class Handler(BaseHTTPRequestHandler):
        def answer(self):
            routes.append(self.path)
            body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
            known = fixed.get(self.path)
            status, text, *headers = (200, json.dumps(known)) if known else evaluate(json.loads(body)["input"][0][0])
            self.send_response(status if self.headers.get("Authorization") == authorization else 401)
            for header in headers:
                self.send_header(*header)
            self.end_headers()
            self.wfile.write(text.encode())

        do_GET = do_POST = answer

        def log_message(self, *_):
            pass

    routes = []
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01]).start()
        try:
            yield ac.UMBridge(f"http://127.0.0.1:{server.server_port}"), routes
        finally:
            server.shutdown()


GOOD = 200, '{"output": [[1, 2, 3, 4, 5]]}'


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(transport, "_BACKOFF", 0)
    monkeypatch.setattr(transport, "_SERVERS", {})


def test_a_password_in_the_address_is_sent_but_never_shown():
    with mocked(lambda a: GOOD, "Basic " + base64.b64encode(b"user:p@ss").decode()) as (bridge, _):
        right, wrong = (ac.UMBridge(bridge.url.replace("//", f"//user:{word}@")) for word in ("p%40ss", "secret"))
        np.testing.assert_array_equal(right(a=1.0, b=2.0), [1, 2, 3, 4, 5])
        with pytest.raises(Exception, match="401") as refusal:
            wrong(a=1.0, b=2.0)
    assert bridge.url in str(refusal.value)
    assert "secret" not in f"{refusal.value} {wrong!r}"


def test_a_served_model_runs_on_two_workers(url):
    runs = carry_out(ac.UMBridge(url), asked([1, 2, 3]), workers=2)
    np.testing.assert_array_equal([run.output for run in runs], [decay(X, a, 1) for a in (1, 2, 3)])


def test_members_seeds_named_outputs_and_gaps_reach_the_model_and_come_back(url):
    members = replace(SIGNATURE, shape=(2,), members=Members(2, ("b",), {"time": np.array([1, 3])}))
    assert outcome_of(ac.UMBridge(url, "site"), members, [0.3, 0.7], [3]).output == decay(3, 0.3, 0.7)
    named = replace(SIGNATURE, outputs={"start": Part(()), "rest": Part((2, 2))}, partial=True, stochastic=True)
    outcome = outcome_of(ac.UMBridge(url, config={"end": 3}), named, [0.3, 0.7], seed=4)
    np.testing.assert_array_equal(outcome.output, [*4 * decay(X[:3], 0.3, 0.7), np.nan, np.nan])


@pytest.mark.parametrize("name", ["adjoint", "tangent"])
@pytest.mark.parametrize("outputs", [None, {"start": Part(()), "rest": Part((2, 2))}])
def test_the_models_jacobian_is_used(url, name, outputs):
    signature = replace(SIGNATURE, jacobian=True, outputs=outputs)
    outcome, step = outcome_of(ac.UMBridge(url, name), signature, [0.3, 0.7]), 1e-20j
    complex_step = np.stack([decay(X, 0.3 + step, 0.7), decay(X, 0.3, 0.7 + step)], -1).imag / step.imag
    np.testing.assert_allclose(outcome.jacobian, complex_step)


def test_the_jacobian_leaves_out_the_site_and_its_failure_keeps_the_value(url):
    signature = replace(SIGNATURE, jacobian=True)
    outcome = outcome_of(ac.UMBridge(url, "site"), replace(signature, pointwise=True), [2, 0], [1.5])
    assert outcome.jacobian.tolist() == [1, -3]
    outcome = outcome_of(ac.UMBridge(url, "adjoint"), signature, [5, 0])
    assert (outcome.output.tolist(), outcome.jacobian) == ([5] * 5, None)
    with pytest.raises(ValueError, match="neither ApplyJacobian nor Gradient"):
        carry_out(ac.UMBridge(url), asked([], signature=signature))


@pytest.mark.parametrize(
    "answer",
    [
        (502, "Bad Gateway"),
        (503, "No server is available"),
        (504, "<html>Gateway Time-out</html>"),
        (404, "Not Found"),
        (200, "<html>Please log in</html>"),
        (400, '{"error": {"type": "ModelNotFound", "message": "..."}}'),
    ],
)
def test_a_gateways_error_blames_no_run(answer):
    with mocked(lambda a: answer) as (bridge, _), pytest.raises(RuntimeError, match=f"HTTP {answer[0]}"):
        carry_out(bridge, ledger := asked([1.0]))
    assert ledger.read().tally == "1 pending"


def thrown(words):
    """As a C++ server answers."""
    return 500, "", ("EXCEPTION_WHAT", words)


def test_a_job_that_the_load_balancer_loses_is_sent_again_at_no_cost(monkeypatch):
    monkeypatch.setattr(dispatch, "_SIGNAL_LAG", 0)
    lost = thrown("POST Evaluate failed with error type 'Read'")
    answers = iter([lost, lost, GOOD, thrown("The mesh is tangled"), *[lost] * dispatch.MAX_LAUNCHES])
    with mocked(lambda a: next(answers)) as (bridge, _), pytest.raises(RuntimeError, match=r"stays pending.*'Read'"):
        carry_out(bridge, ledger := asked([1, 2, 3]))
    runs = ledger.read().runs
    assert [(run.status, run.attempts) for run in runs] == [("ok", 1), ("failed", 1), ("pending", 1)]
    assert "The mesh is tangled" in runs[1].message


def test_a_load_balancer_that_cannot_start_a_job_blames_no_run():
    with mocked(lambda a: thrown("Job script not found")) as (bridge, _), pytest.raises(RuntimeError, match="script"):
        carry_out(bridge, ledger := asked([1.0]))
    assert ledger.read().tally == "1 pending"


def test_a_busy_server_is_asked_again_and_described_only_once():
    answers = iter([(503, "busy"), (429, "slow down"), GOOD, (200, '{"output": [[1, null, 3, 4, 5]]}'), GOOD])
    with mocked(lambda a: next(answers)) as (bridge, routes):
        runs = carry_out(bridge, asked([1, 2, 3]))
    assert [(run.status, run.attempts) for run in runs] == [("ok", 1), ("failed", 1), ("ok", 1)]
    assert routes[4:] == ["/Evaluate"] * 5


@pytest.mark.slow
@pytest.mark.parametrize("workers", [1, 3])
def test_runs_that_queue_behind_a_slow_one_do_not_time_out(url, workers):
    ledger = asked([-3, 1, 2])
    runs = carry_out(ac.UMBridge(url), ledger, timeout=0.6, workers=workers)
    assert [run.status for run in runs] == ["timeout", "ok", "ok"]


@pytest.mark.slow
def test_a_server_with_room_goes_on_past_runs_that_hang_and_one_without_stops_the_loop(monkeypatch):
    monkeypatch.setattr(transport, "PATIENCE", 2)
    go = threading.Event()
    with mocked(lambda a: (a > 0 or go.wait()) and GOOD) as (bridge, _):
        with pytest.raises(RuntimeError, match="may still be computing"):
            carry_out(bridge, ledger := asked([-1, 1, -2, -3]), timeout=0.5)
        go.set()
    assert [run.status for run in ledger.read().runs] == ["timeout", "ok", "timeout", "pending"]


def test_a_silent_server_is_refused():
    with socket.create_server(("127.0.0.1", 0)) as silent, pytest.raises(RuntimeError, match="cannot be reached"):
        carry_out(ac.UMBridge(f"http://127.0.0.1:{silent.getsockname()[1]}"), asked([1.0]), timeout=0.02)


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
    assert "NaN" in runs[1].message


@pytest.mark.parametrize(
    ("name", "config", "match"),
    [
        ("backward", None, r"no model 'backward', only \['forward', 'site', "),
        ("site", None, r"sizes \[1, 2\], but would get 2"),
        ("forward", {"sizes": [2, 4]}, r"sizes \[2, 4\].*shape \(5,\)"),
    ],
)
def test_a_model_that_does_not_fit_costs_no_run(url, name, config, match):
    with pytest.raises(ValueError, match=match):
        carry_out(ac.UMBridge(url, name, config=config), ledger := asked([1.0]))
    assert ledger.read().tally == "1 pending"


def test_a_lost_server_stops_the_loop_and_blames_no_run():
    def evaluate(a):
        if a == 2:
            raise ConnectionAbortedError
        return GOOD

    with mocked(evaluate) as (bridge, _), pytest.raises(RuntimeError, match="cannot be reached"):
        carry_out(bridge, ledger := asked([1, 2]))
    assert ledger.read().tally == "1 ok, 1 pending"


def test_another_config_is_another_version_and_another_address_is_not():
    first, moved = (ac.UMBridge(f"http://127.0.0.1:{port}").digests() for port in (1, 2))
    assert first == moved
    assert ac.UMBridge("http://127.0.0.1:1", config={"scale": 2}).digests()[0] != first[0]
