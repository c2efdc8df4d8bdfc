"""A Python simulator on its way to a worker process, with what it needs there to start processes of its own.

A worker does not import the script. But `multiprocessing` sends a function by its name, so those of the script that
the simulator uses must be found in the worker's `__main__`.
"""

import functools
import io
import multiprocessing
import pickle
import sys
from dataclasses import dataclass
from importlib.machinery import ModuleSpec
from types import FunctionType, ModuleType
from typing import Any

import cloudpickle


@dataclass(frozen=True)
class _Script:
    """`members` are its functions and classes that travel with the simulator, by name."""

    members: dict[str, Any]
    file: str | None
    module: str | None
    start_method: str | None


class _Pickler(cloudpickle.Pickler):
    def __init__(self, file: io.BytesIO) -> None:
        super().__init__(file)
        self.members: dict[str, Any] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type) and value.__module__ == "__main__":
            name = value.__qualname__.partition(".")[0]
            if vars(sys.modules["__main__"]).get(name) is value:
                self.members[name] = value
        return super().reducer_override(value)


def pickled(fn: Any) -> bytes:
    main = sys.modules["__main__"]
    pickler = _Pickler(file := io.BytesIO())
    try:
        pickler.dump(fn)
    except Exception as error:
        raise TypeError(
            f"The simulator cannot be pickled, so it cannot be sent to a worker process: {error}. Open files "
            "and connections inside it, or use one worker and no timeout, or a ThreadPoolExecutor."
        ) from error
    module = getattr(getattr(main, "__spec__", None), "name", None)
    start_method = multiprocessing.get_start_method(allow_none=True)
    # The pickler remembers what it has written, so these are the very objects that the simulator refers to.
    pickler.dump(_Script(dict(pickler.members), getattr(main, "__file__", None), module, start_method))
    return file.getvalue()


def unpickled(payload: bytes) -> Any:
    """In a worker, the simulator. From now on the process starts others as the script's own would."""
    fn, main, start_method = _load(payload)
    sys.modules["__main__"] = sys.modules["__mp_main__"] = main
    multiprocessing.set_start_method(start_method, force=True)
    return fn


@functools.cache
def _load(payload: bytes) -> tuple[Any, ModuleType, str | None]:
    unpickler = pickle.Unpickler(io.BytesIO(payload))
    fn = unpickler.load()
    script = unpickler.load()
    main = ModuleType("__main__")
    vars(main).update(script.members)
    # A process that is spawned, and not forked, imports the script from one of these.
    if script.file:
        main.__file__ = script.file
    main.__spec__ = ModuleSpec(script.module, None) if script.module else None
    return fn, main, script.start_method
