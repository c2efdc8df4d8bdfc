"""A user's script, read for its model and for the options of its design. It never gets to make a run."""

import ast
import inspect
import sys
import traceback
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from types import ModuleType
from typing import Any
from unittest import mock

import pymc as pm

from pymc_adaptcal.calibration import Calibration

_DESIGN = ("random_seed", "strategy", "initial", "initial_design", "emulator")
# Not the file's own name, which may be that of a standard module.
_MODULE = "__study__"


class _Reached(BaseException):
    """The script has started a calibration. It is no `Exception`, so that the script does not catch it."""


def open_study(path: Path, store: Path, seed: int | None, say: Callable[[str], None]) -> Calibration:
    """The calibration that the script would start, on `store`. It is run as by an import, but only up to that."""
    path = path.absolute()
    module = ModuleType(_MODULE)
    module.__file__ = str(path)
    # As under `python study.py`. The source of a class is found through its module.
    sys.modules[_MODULE] = module
    sys.argv = [str(path)]
    sys.path.insert(0, str(path.resolve().parent))
    signature = inspect.signature(Calibration)
    seeded = {} if seed is None else {"random_seed": seed}

    def reach(_: Calibration, *args: Any, **kwargs: Any) -> None:
        given = signature.bind(*args, **kwargs).arguments
        raise _Reached(given | {"model": given.get("model") or pm.modelcontext(None)})

    try:
        tree = ast.parse(path.read_bytes(), path)
        with mock.patch.object(Calibration, "__init__", reach):
            exec(compile(tree, path, "exec"), vars(module))
    except _Reached as reached:
        options = reached.args[0]
        line = [frame.lineno for frame in traceback.extract_tb(reached.__traceback__) if frame.filename == str(path)]
        say(f"Ran {path.name} only as far as its calibration, in line {line[-1]}.")
    except (Exception, SystemExit) as error:
        frames = None if isinstance(error, SyntaxError) else error.__traceback__ and error.__traceback__.tb_next
        told = "".join(traceback.format_exception(type(error), error, frames)).rstrip()
        raise ValueError(f"{path} ended before its model could be read.\n{told}") from None
    else:
        if vars(module).get("model") is None:
            raise ValueError(f'{path} must define `model`, a pymc.Model, outside `if __name__ == "__main__":`.')
        options, unread = _written_options(tree, vars(module))
        options["model"] = module.model
        if unread := [name for name in unread if name not in seeded]:
            say(f"Not using the study's {', '.join(unread)}. Give it one value, in the call or as a global constant.")
    try:
        return Calibration(**options | seeded | {"store": store})
    except TypeError as error:
        raise ValueError(f"{path}: {error}") from error


def _written_options(tree: ast.Module, names: dict[str, Any]) -> tuple[dict[str, Any], list[str]]:
    """The options of the calibrations that an import does not reach, as under a `__main__` guard."""
    nodes = list(ast.walk(tree))
    bound = Counter(node.id for node in nodes if isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store))
    unsure = {name for name, count in bound.items() if count > 1} | {n.arg for n in nodes if isinstance(n, ast.arg)}
    written: dict[str, dict[str, ast.expr]] = {}
    for node in nodes:
        if isinstance(node, ast.Call) and ast.unparse(node.func).rpartition(".")[2] in ("calibrate", "Calibration"):
            for keyword in node.keywords:
                if keyword.arg in (*_DESIGN, None):
                    written.setdefault(keyword.arg or "**", {})[ast.dump(keyword.value)] = keyword.value
    options = dict[str, Any]()
    unread = []
    for name, expressions in written.items():
        expression, *others = expressions.values()
        try:
            if others or any(isinstance(node, ast.Name) and node.id in unsure for node in ast.walk(expression)):
                raise LookupError(name)
            value = eval(compile(ast.Expression(expression), names["__file__"], "eval"), names)
            options |= {key: value[key] for key in _DESIGN if key in value} if name == "**" else {name: value}
        except Exception:  # The expression uses a name that is defined only under the __main__ guard.
            unread.append(f"**{ast.unparse(expression)}" if name == "**" else name)
    return options, unread
