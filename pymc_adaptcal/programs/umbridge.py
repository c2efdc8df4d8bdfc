"""`UMBridge`: a model on a UM-Bridge server as a simulator."""

import copy
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.errors import SimulatorError
from pymc_adaptcal.execution.runner import Program, Setting
from pymc_adaptcal.spec.identity import digest
from pymc_adaptcal.spec.outcome import UnavailableError
from pymc_adaptcal.spec.signature import Signature


class UMBridge(Program):
    """A model on a UM-Bridge server, to give to `Simulator` as `fn`. Needs the extra `umbridge`.

    The parameters, in the order of `params`, are cut into the model's input vectors. A pointwise simulator's site
    goes before them. The output vectors are joined, and take the simulator's shape.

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
        self.url, self.name = url.rstrip("/"), name
        self._signature: Signature | None = None

    def __repr__(self) -> str:
        return f"UMBridge({self.url!r}, {self.name!r}, config={self.config!r})"

    def __call__(self, x: Any = None, /, **params: Any) -> Array:
        """Make one run."""
        signature = self._signature
        site = [] if x is None or (signature and not signature.pointwise) else [x]
        values = [params[name] for name in (signature.parameters if signature else params)]
        flat = np.concatenate([np.ravel(value) for value in [*site, *values]]).astype(float)
        model, sizes = self._connect(flat.size)
        inputs = [part.tolist() for part in np.split(flat, np.cumsum(sizes)[:-1])]
        try:
            with self._reaching():
                outputs = model(inputs, self.config)
        except json.JSONDecodeError as error:
            raise SimulatorError(f"The model raised an error or returned NaN: {error.doc[:200]!r}") from error
        output = np.concatenate([np.array(part, float) for part in outputs])
        return output.reshape(signature.run_shape) if signature and output.size == signature.run_size else output

    def bound(self, signature: Signature) -> "UMBridge":
        bridge = copy.deepcopy(self)
        bridge._signature = signature
        return bridge

    def digests(self) -> tuple[str | None, str]:
        # The address is left out, since a server may move.
        return digest([self.name, self.config]), digest(type(self).__name__)

    def runner(self, setting: Setting) -> None:
        if setting.local and (signature := self._signature):
            self._connect(signature.sites.shape[1] + signature.n_params)

    def _connect(self, n_inputs: int) -> tuple[Any, list[int]]:
        """The model and its input sizes, checked against the simulator."""
        try:
            import umbridge
        except ImportError as error:
            raise UnavailableError("UMBridge needs the package umbridge: pip install umbridge") from error
        try:
            with self._reaching():
                if self.name not in (names := umbridge.supported_models(self.url)):
                    raise UnavailableError(f"The server at {self.url} has no model {self.name!r}, only {names}.")
                model = umbridge.HTTPModel(self.url, self.name)
                sizes, outputs = model.get_input_sizes(self.config), model.get_output_sizes(self.config)
        except (json.JSONDecodeError, KeyError, RuntimeWarning) as error:
            raise UnavailableError(f"{self.url} does not answer as UM-Bridge 1.0 does: {error!r}") from error
        if not model.supports_evaluate():
            raise UnavailableError(f"The model {self.name!r} does not support evaluation.")
        if sum(sizes) != n_inputs:
            raise UnavailableError(f"The model {self.name!r} takes inputs of sizes {sizes}, but would get {n_inputs}.")
        if self._signature and sum(outputs) != self._signature.run_size:
            raise UnavailableError(
                f"The model {self.name!r} gives outputs of sizes {outputs}, but a run must have shape "
                f"{self._signature.run_shape}."
            )
        return model, sizes

    @contextmanager
    def _reaching(self) -> Iterator[None]:
        """A lost connection says nothing about the parameters, so it must not become a failed run."""
        try:
            yield
        except json.JSONDecodeError:  # That of requests is an OSError too.
            raise
        except OSError as error:
            raise UnavailableError(f"The UM-Bridge server at {self.url} cannot be reached: {error}") from error
