"""`UMBridge`: a model on a UM-Bridge server as a simulator."""

import copy
import functools
import json
import threading
import time
import uuid
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.errors import SimulatorError
from pymc_adaptcal.execution.runner import AttemptRunner, Interrupted, Program, RunContext
from pymc_adaptcal.programs.server import PATIENCE, LostJob, server_at, without_credentials
from pymc_adaptcal.spec.identity import digest
from pymc_adaptcal.spec.outcome import Job, Outcome, UnavailableError, judge, timed_out
from pymc_adaptcal.spec.signature import Signature

_INFO_SECONDS = 30


class UMBridge(Program):
    """A model on a UM-Bridge server, to give to `Simulator` as `fn`. Needs the extra `umbridge`.

    The parameters, in the order of `params`, are cut into the model's input vectors. A pointwise simulator's site,
    or the known inputs of `each`, go before them, and a stochastic simulator's seed goes in `config`. The output
    vectors are joined, and take the simulator's shape. With `jacobian=True`, the model must offer ApplyJacobian or
    Gradient.

    Parameters
    ----------
    url : str
        The server's address, such as "http://localhost:4242".
    name : str
        The model's name on the server.
    config : mapping, optional
        The model's options, as JSON. Another name or config makes another version of the simulator.

    Examples
    --------
    >>> y = ac.Simulator("y", ac.UMBridge("http://localhost:4242", "forward"), params=[k, b], shape=12)
    """

    def __init__(self, url: str, name: str = "forward", *, config: Mapping[str, Any] | None = None) -> None:
        if not isinstance(url, str) or not url.startswith(("http://", "https://")):
            raise ValueError(f"url must start with http:// or https://, not be {url!r}.")
        try:
            self.config = json.loads(json.dumps(dict(config or {}), sort_keys=True))
        except (TypeError, ValueError) as error:
            raise TypeError(f"config must be a mapping that JSON can hold: {error}") from error
        self.url = url.rstrip("/")
        self.name = name
        self._signature: Signature | None = None
        self._occasion = ""

    def __repr__(self) -> str:
        return f"UMBridge({without_credentials(self.url)!r}, {self.name!r}, config={self.config!r})"

    def __call__(self, x: Any = None, /, **params: Any) -> Any:
        """Make one run."""
        seed = params.pop("seed") if isinstance(params.get("seed"), int | np.integer) else None
        return self._client(None, self._occasion or uuid.uuid4().hex).value(Job(0, 1, x, params, seed=seed))

    def bound(self, signature: Signature, level: str = "fine") -> "UMBridge":
        if signature.stochastic and "seed" in self.config:
            raise ValueError("config has a seed, but each run of a stochastic simulator puts its own there.")
        bridge = copy.deepcopy(self)
        bridge._signature = replace(signature, jacobian=signature.has_jacobian(level))
        bridge._occasion = uuid.uuid4().hex
        return bridge

    def digests(self) -> tuple[str | None, str]:
        # The address is left out, since a server may move.
        return digest([self.name, self.config]), digest(type(self).__name__)

    def runner(self, setting: RunContext) -> AttemptRunner:
        client = self._client(setting.timeout, uuid.uuid4().hex)
        if setting.local and (signature := self._signature):
            client.checked_model(signature.sites.shape[1] + signature.n_params)
        return client

    def _client(self, timeout: float | None, occasion: str) -> "_Client":
        return _Client(self.url, self.name, self.config, self._signature, timeout, occasion)


@dataclass(frozen=True)
class _Model:
    inputs: list[int]
    outputs: list[int]
    support: Mapping[str, bool]


@functools.lru_cache(64)
def _describe(url: str, name: str, config: str, timeout: float | None, occasion: str) -> _Model:
    """Asked once an `occasion`: behind UM-Bridge's load balancer, each question is a job on the cluster."""
    server = server_at(url)
    body = {"name": name, "config": json.loads(config)}
    patience = timeout and PATIENCE * timeout
    try:
        info = server.ask("Info", None, min(_INFO_SECONDS, patience or _INFO_SECONDS))
        if info["protocolVersion"] != 1:
            raise UnavailableError(f"{server.url} speaks UM-Bridge {info['protocolVersion']}, not 1.0.")
        if name not in info["models"]:
            raise UnavailableError(f"The server at {server.url} has no model {name!r}, only {info['models']}.")
        return _Model(
            server.ask("InputSizes", body, patience)["inputSizes"],
            server.ask("OutputSizes", body, patience)["outputSizes"],
            server.ask("ModelInfo", {"name": name}, patience)["support"],
        )
    except KeyError as error:
        raise UnavailableError(f"{server.url} does not answer as UM-Bridge 1.0 does: {error} is missing.") from error


@dataclass
class _Client(AttemptRunner):
    """Makes runs from the calling thread, since it only waits."""

    url: str
    name: str
    config: dict[str, Any]
    signature: Signature | None
    timeout: float | None
    occasion: str
    stop: threading.Event = field(default_factory=threading.Event)

    def __reduce__(self) -> tuple[Any, ...]:
        return _Client, (self.url, self.name, self.config, self.signature, self.timeout, self.occasion)

    def __call__(self, job: Job) -> Outcome:
        start = time.perf_counter()
        try:
            outcome = judge(self.value(job), job.expected)
        except SimulatorError as error:
            outcome = Outcome("failed", None, str(error))
        except TimeoutError:
            return timed_out(self.timeout or 0)
        return replace(outcome, seconds=time.perf_counter() - start)

    def interrupt(self, job: Job) -> None:
        self.stop.set()

    def value(self, job: Job) -> Any:
        """What a Python simulator would return."""
        signature = self.signature
        site = [] if job.x is None or (signature and not signature.pointwise) else [job.x]
        known = signature.members.known if signature and signature.members else ()
        values = [job.params[name] for name in ([*known, *signature.parameters] if signature else job.params)]
        flat = np.concatenate([np.ravel(value) for value in [*site, *values]]).astype(float)
        model = self.checked_model(flat.size)
        body = {
            "name": self.name,
            "input": [part.tolist() for part in np.split(flat, np.cumsum(model.inputs)[:-1])],
            "config": self.config if job.seed is None else self.config | {"seed": int(job.seed)},
        }
        vectors = [_floats(vector) for vector in self._compute("Evaluate", body)]
        output = np.concatenate([np.empty(0), *vectors])
        if signature is None:
            return output
        if signature.partial and len(vectors) == len(model.outputs):  # A server that does not check may end early.
            gaps = [np.full(max(0, size - len(v)), np.nan) for v, size in zip(vectors, model.outputs, strict=True)]
            output = np.concatenate([part for pair in zip(vectors, gaps, strict=True) for part in pair])
        if output.size != signature.run_size:
            raise SimulatorError(f"The model gave {output.size} values, but declares {signature.run_size}.")
        if not signature.jacobian:
            return _shaped(output, signature)
        derivatives = np.full((output.size, flat.size), np.nan)
        if np.isfinite(output).any():
            # Keep the value if its derivatives fail: it is paid for, and still of use.
            with suppress(SimulatorError, LostJob, TimeoutError):
                self._differentiate(model, body, derivatives, flat.size - signature.n_params)
        return _shaped(output, signature), _shaped(derivatives[:, -signature.n_params :], signature)

    def checked_model(self, n_inputs: int) -> _Model:
        model = _describe(self.url, self.name, json.dumps(self.config), self.timeout, self.occasion)
        it = f"The model {self.name!r}"
        signature = self.signature
        if not model.support.get("Evaluate"):
            raise UnavailableError(f"{it} does not support evaluation.")
        if sum(model.inputs) != n_inputs:
            raise UnavailableError(f"{it} takes inputs of sizes {model.inputs}, but would get {n_inputs}.")
        if signature and sum(model.outputs) != signature.run_size:
            raise UnavailableError(
                f"{it} gives outputs of sizes {model.outputs}, but a run must have shape {signature.run_shape}."
            )
        if signature and signature.jacobian and not any(map(model.support.get, ("ApplyJacobian", "Gradient"))):
            raise UnavailableError(f"{it} offers neither ApplyJacobian nor Gradient, which jacobian=True needs.")
        return model

    def _differentiate(self, model: _Model, body: dict[str, Any], jacobian: Array, first: int) -> None:
        """Fill `jacobian` from its column `first` on, by columns or by rows, whichever takes fewer requests."""
        inputs = _blocks(model.inputs)
        outputs = _blocks(model.outputs)
        by_columns = []
        by_rows = []
        for i, columns in enumerate(inputs):
            for o, rows in enumerate(outputs if (columns >= first).any() else []):
                block = {"inWrt": i, "outWrt": o}
                by_columns += [(block, "vec", columns == j, np.s_[rows, j]) for j in columns[columns >= first]]
                by_rows += [(block, "sens", rows == j, np.s_[j, columns]) for j in rows]
        plans = {"ApplyJacobian": by_columns, "Gradient": by_rows}
        route = min((route for route in plans if model.support.get(route)), key=lambda route: len(plans[route]))
        for block, key, unit, place in plans[route]:
            values = _floats(self._compute(route, body | block | {key: unit.astype(float).tolist()}))
            if values.shape == jacobian[place].shape:
                jacobian[place] = values

    def _compute(self, route: str, body: Mapping[str, Any]) -> list[Any]:
        if self.stop.is_set():
            raise Interrupted
        return server_at(self.url).compute(route, body, self.timeout, self.stop)


def _floats(vector: Any) -> Array:
    try:
        return np.array(vector, float).ravel()  # C++'s server writes NaN as null.
    except (TypeError, ValueError) as error:
        raise SimulatorError(f"The model's output is not numbers: {str(vector)[:200]}") from error


def _blocks(sizes: list[int]) -> list[Array]:
    return np.split(np.arange(sum(sizes)), np.cumsum(sizes)[:-1])


def _shaped(values: Array, signature: Signature) -> Any:
    """A flat output or its Jacobian as one array, or as the named outputs in the order of their declaration."""
    parts = {
        key: values[signature.spans[key]].reshape((*part.shape[signature.rowwise :], *values.shape[1:]))
        for key, part in signature.parts.items()
    }
    return parts if signature.outputs else parts[None]
