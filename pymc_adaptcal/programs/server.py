"""Requests to a UM-Bridge server. The package umbridge's client hides the HTTP status, and so whose fault it was."""

import json
import math
import re
import threading
import time
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any
from urllib.parse import unquote, urlsplit

from pymc_adaptcal.errors import SimulatorError
from pymc_adaptcal.execution.runner import POLL, Interrupted
from pymc_adaptcal.spec.outcome import UnavailableError

PATIENCE = 10
"""For how many timeouts a server may answer nothing, while a request waits its turn."""
_BACKOFF = 0.5  # A busy server is asked again after 0, 1, 2, 4 and 8 seconds, or when it says.
_BUSY = (429, 502, 503)
_PROTOCOL_ERRORS = ("ModelNotFound", "InvalidInput", "UnsupportedFeature")
# UM-Bridge's load balancer answers 500 with these words if it has lost a job, or cannot start one.
_LOST_JOB = "failed with error type"
_NO_JOB = ("Job script not found", "Failed to run command", "Unable to open file")
_STAGGER = 0.05  # Seconds between requests, so that they arrive in the order in which they were sent.
_PYTHON_WORDS = {"nan": "NaN", "inf": "Infinity"}  # Python's server writes these, which are not JSON.
_SERVERS: dict[str, "Server"] = {}


class LostJob(Interrupted):
    """The job that served a request has gone, as when a cluster pre-empts it."""


def without_credentials(url: str) -> str:
    """The address as messages show it. They are kept in stores and results, which users pass on."""
    parts = urlsplit(url)
    return parts._replace(netloc=parts.netloc.rpartition("@")[2]).geturl()


def server_at(url: str) -> "Server":
    """All loops and simulators of a process share what they know of a server's queue."""
    return _SERVERS.setdefault(url, Server(url))


@dataclass(eq=False)
class _Exchange:
    answered: threading.Event = field(default_factory=threading.Event)
    answer: Any = None
    started: float = math.inf
    refused: bool = False
    wanted: bool = True


class Server:
    """A server works through its requests in order, a few at once, and does not stop for a client that gives up.

    So a request's clock starts only once the server must have begun it: when fewer are ahead of it than the server
    has been seen to take at once.
    """

    def __init__(self, url: str) -> None:
        parts = urlsplit(url)
        self.url = without_credentials(url)
        self._auth = (unquote(parts.username), unquote(parts.password or "")) if parts.username else None
        self._lock = threading.Lock()
        self._sending = threading.Lock()
        self._open: list[_Exchange] = []
        self._capacity = 1
        self._last_answer = -math.inf

    def ask(self, route: str, body: Mapping[str, Any] | None, timeout: float | None) -> dict[str, Any]:
        """An answer that takes no computing. Whatever goes wrong is the server's fault."""
        try:
            return self._send(route, body, timeout)
        except (SimulatorError, LostJob) as error:
            raise UnavailableError(f"{self.url}/{route} gives no answer. {error}") from error

    def compute(self, route: str, body: Mapping[str, Any], timeout: float | None, stop: threading.Event) -> Any:
        """The model's output. Raises `SimulatorError` for the model's own faults, `LostJob` or `TimeoutError`."""
        request = _Exchange()
        with self._sending:
            time.sleep(_STAGGER * bool(timeout and self._open))
            with self._lock:
                self._open.append(request)
                self._start_clocks()
            threading.Thread(target=self._await, args=(request, route, body, timeout), daemon=True).start()
        try:
            self._wait_for(request, timeout or math.inf, stop)
        finally:
            request.wanted = False
        if isinstance(request.answer, Exception):
            raise request.answer
        if not isinstance(output := request.answer.get("output"), list):
            raise UnavailableError(f"{self.url} does not answer as UM-Bridge 1.0 does: {str(request.answer)[:200]}")
        return output

    def _wait_for(self, request: _Exchange, limit: float, stop: threading.Event) -> None:
        sent = time.monotonic()
        while not request.answered.wait(POLL):
            if stop.is_set():
                raise Interrupted
            if time.monotonic() > request.started + limit:
                raise TimeoutError
            if request.started == math.inf and time.monotonic() > max(sent, self._last_answer) + PATIENCE * limit:
                raise UnavailableError(
                    f"The UM-Bridge server at {self.url} has answered nothing for {PATIENCE * limit:g} s. It may still "
                    "be computing a run that passed its timeout, so this one stays pending. Restart the server."
                )

    def _await(self, request: _Exchange, route: str, body: Mapping[str, Any], timeout: float | None) -> None:
        """Goes on after a timeout, to learn when the server is free again."""
        try:
            # A server that cannot be reached must show before the run's clock runs out.
            request.answer = self._send(route, body, (timeout and timeout / 2, None), request)
        except Exception as error:
            request.answer = error
        with self._lock:
            if not isinstance(request.answer, UnavailableError | LostJob):
                ahead = self._open[: self._open.index(request)]
                self._capacity = max(self._capacity, 1 + sum(not other.refused for other in ahead))
            self._open.remove(request)
            self._last_answer = time.monotonic()
            self._start_clocks()
        request.answered.set()

    def _start_clocks(self) -> None:
        for request in [request for request in self._open if not request.refused][: self._capacity]:
            request.started = min(request.started, time.monotonic())

    def _send(
        self, route: str, body: Mapping[str, Any] | None, timeout: Any, request: _Exchange | None = None
    ) -> dict[str, Any]:
        try:
            import requests
        except ImportError as error:
            raise UnavailableError("UMBridge needs the package requests: pip install requests") from error
        method = "GET" if body is None else "POST"
        for pause in (*(_BACKOFF * n for n in (0, 2, 4, 8, 16)), None):
            try:
                reply = requests.request(method, f"{self.url}/{route}", json=body, auth=self._auth, timeout=timeout)
            except OSError as error:
                raise UnavailableError(f"The UM-Bridge server at {self.url} cannot be reached: {error}") from error
            if reply.status_code not in _BUSY or pause is None:
                break
            asked = reply.headers.get("Retry-After", "")
            self._wait_outside(request, float(asked) if asked.isdecimal() else pause)
            if request and not request.wanted:
                break
        # A C++ server gives an exception's text only in this header.
        return self._read(reply.status_code, " ".join(filter(None, [reply.headers.get("EXCEPTION_WHAT"), reply.text])))

    def _wait_outside(self, request: _Exchange | None, seconds: float) -> None:
        """A request that was turned away has no place in the queue, and then takes the last."""
        if request is None:
            return time.sleep(seconds)
        with self._lock:
            request.refused = True
            request.started = math.inf
            self._start_clocks()
        time.sleep(seconds)
        with self._lock:
            self._open.remove(request)
            self._open.append(request)
            request.refused = False
            self._start_clocks()

    def _read(self, status: int, text: str) -> dict[str, Any]:
        try:
            answer = json.loads(re.sub(r"(?<=[\[ ,-])(nan|inf)(?=[\] ,])", lambda word: _PYTHON_WORDS[word[0]], text))
        except ValueError:
            answer = None
        if status == 200 and isinstance(answer, dict) and "error" not in answer:
            return answer
        if status == 500 and _LOST_JOB in text:
            raise LostJob(f"The load balancer at {self.url} lost its job: {text[:300]!r}.")
        of_the_model = not any(words in text for words in (*_PROTOCOL_ERRORS, *_NO_JOB))
        # An exception in the model, or an output that the server rejects, comes as 500. A gateway has its own codes.
        if "InvalidOutput" in text or (status == 500 and of_the_model):
            raise SimulatorError(f"The model raised an error or gave a wrong output (HTTP {status}): {text[:300]!r}")
        raise UnavailableError(
            f"The UM-Bridge server at {self.url}, or a gateway before it, answered HTTP {status}: {text[:300]!r}. "
            "No run is blamed for it."
        )
