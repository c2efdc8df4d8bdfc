"""The sampler's arguments: their defaults, and checks that need no run."""

import inspect
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches
from importlib.util import find_spec
from typing import Any

import numpy as np
import pymc as pm
from pymc.backends.zarr import ZarrTrace
from pymc.step_methods import STEP_METHODS

from pymc_adaptcal import settings
from pymc_adaptcal.model._backend import compat
from pymc_adaptcal.model._backend.density import Density
from pymc_adaptcal.model._backend.linker import without_compiling
from pymc_adaptcal.model.graph.snapshot import Entry, Snapshot
from pymc_adaptcal.model.sampling.chain import Plan, run_chain
from pymc_adaptcal.model.sampling.fold import Fold
from pymc_adaptcal.model.sampling.frames import Frame, diagonal_root
from pymc_adaptcal.model.sampling.traces import inference_data
from pymc_adaptcal.spec.checks import check_count

_NUTS = ("target_accept", "max_treedepth", "early_max_treedepth", "step_scale", "Emax", "adapt_step_size")
_SAMPLERS = {"pymc": "pymc", "nutpie": "nutpie", "numpyro": "numpyro", "blackjax": "blackjax<1.6"}
"""What to install for each. PyMC calls functions that later releases of BlackJAX have dropped."""
_OURS = ("confirmed_only", "until_converged", "random_seed", "var_names")
_PLAIN = ("draws", "tune", "chains", "cores", "compute_convergence_checks", "target_accept", "max_treedepth", *_OURS)
"""The options that are checked in full without a trial."""
_NUTPIE_ARGUMENTS = {
    *("cores", "progressbar", "quiet", "initvals", "discard_tuned_samples"),
    *("idata_kwargs", "compile_kwargs", "backend"),
}
"""With any other argument of `pm.sample` than these and the sizes, the default is PyMC's NUTS."""
_DEPTHS = ("max_treedepth", "maxdepth", *compat.JAX_DEPTHS.values())
"""Each sampler's name for the most doublings of a trajectory."""


@dataclass(frozen=True)
class SamplerOptions:
    """`plan` is that of the first attempt, and `others` holds the remaining arguments of `pm.sample`.

    `chosen` says whether the user named the `sampler`, and `hurried` that a doubted posterior gets a short attempt.
    """

    sampler: str
    chosen: bool
    plan: Plan
    chains: int
    until_converged: bool
    checks: bool
    others: dict[str, Any]
    hurried: bool = False

    @classmethod
    def of(cls, options: Mapping[str, Any], snapshot: Snapshot, *, doubted: bool = False) -> "SamplerOptions":
        """A posterior that is `doubted` anyway gets one short attempt, unless the user asks for more."""
        given = {name: value for name, value in options.items() if value is not None and name not in _OURS}
        nuts = {name: given.pop(name) for name in _NUTS if name in given}
        for name in ("nuts", "nuts_sampler_kwargs"):
            if not isinstance(own := given.pop(name, {}), Mapping):
                raise TypeError(f"{name} must be a dict, not {own!r}.")
            nuts |= own
        named = given.pop("nuts_sampler", None)
        draws = given.pop("draws", 1000)
        tune = given.pop("tune", None)
        chains = given.pop("chains", None)
        checks = bool(given.pop("compute_convergence_checks", True)) and not given.get("quiet")
        needs_pymc = (
            _discrete(snapshot)
            or given.get("cores", 1) > 1
            or not set(given) <= _NUTPIE_ARGUMENTS
            or not set(nuts) <= {"target_accept", "max_treedepth"}
            or isinstance(given.get("progressbar"), str)
        )
        sampler = named or ("pymc" if needs_pymc else "nutpie")
        if not chains and isinstance(given.get("initvals"), list | tuple):
            chains = len(given["initvals"])
        # The density is a Python function, so nutpie's threads could not run its chains at once.
        chains = chains or compat.default_chains(given.get("cores", 1 if sampler == "nutpie" else None))
        if sampler == "nutpie" and "backend" in nuts:
            given["compile_kwargs"] = {"mode": str(nuts.pop("backend")).upper()}
            nuts.pop("gradient_backend", None)
        again = options.get("until_converged")
        hurried = doubted and not again and not limits_depth(nuts)
        if hurried:
            nuts["max_treedepth"] = settings.DOUBTED_DEPTH
        # A trace of the user's cannot be filled twice.
        again = (not doubted if again is None else bool(again)) and "trace" not in given
        parsed = cls(sampler, named is not None, Plan(0, draws, nuts), chains, again, checks, given, hurried)
        if tune is None:
            # The pilots leave little for NUTS to tune. Metropolis adapts once in 100 draws, so it needs PyMC's 1000.
            tune = 1000 if parsed.plain or _discrete(snapshot) else 100
        if sampler == "nutpie":  # It finds its step size afresh for each chain, and crashes with no tuning.
            tune = max(tune, settings.PILOT_TUNING)
        keep_tuning = not given.get("discard_tuned_samples", True)
        keep_tuning = bool(dict(given.get("idata_kwargs", {})).get("save_warmup", keep_tuning))
        return replace(parsed, plan=Plan(tune, draws, nuts, keep_tuning=keep_tuning))

    @property
    def repeats(self) -> bool:
        """Whether chains that have not converged are followed by another attempt."""
        return self.until_converged and self.chains * self.plan.draws >= settings.MIN_JUDGED

    @property
    def plain(self) -> bool:
        """Whether the sampler gets the surrogate model as it is, and not the folded density."""
        return self.sampler != "nutpie" and (self.sampler != "pymc" or "init" in self.others)

    @property
    def metropolis(self) -> bool:
        """Whether our Metropolis steps can be made beside NUTS."""
        return self.sampler == "pymc" and not self.plain

    def among(self, frames: int) -> "SamplerOptions":
        """A leapfrog step takes a gradient in each of so many frames, so a short attempt makes fewer of them."""
        if not self.hurried:
            return self
        depth = max(settings.DOUBTED_DEPTH - math.ceil(math.log2(frames)), settings.LEAST_DOUBTED_DEPTH)
        return replace(self, plan=self.plan._replace(settings={**self.plan.settings, "max_treedepth": depth}))

    def with_metropolis(self) -> "SamplerOptions":
        return self if self.chosen else replace(self, sampler="pymc")

    @property
    def compiling(self) -> dict[str, Any]:
        """The user's choice of how PyTensor compiles the density."""
        return compat.compile_kwargs(self.others) if self.sampler in ("pymc", "nutpie") else {}

    def arguments(self, plan: Plan, rng: np.random.Generator) -> dict[str, Any]:
        """For `pm.sample`, without the settings of NUTS."""
        sizes = {"draws": plan.draws * plan.thinning, "tune": plan.tune, "chains": self.chains}
        fixed = {"nuts_sampler": self.sampler, "compute_convergence_checks": False}
        return self.others | sizes | fixed | {"random_seed": int(rng.integers(2**30))}


def limits_depth(nuts: Mapping[str, Any]) -> bool:
    return not nuts.keys().isdisjoint(_DEPTHS)


def check_sample_options(snapshot: Snapshot, options: Mapping[str, Any], *, trial: bool = True) -> None:
    """Raise for arguments that `Calibration.sample` would fail on. A `trial` tries unusual ones on a tiny model."""
    if not options.get("return_inferencedata", True) or "model" in options or options.get("step") is not None:
        raise ValueError(
            "A calibration builds its own model, step method and result, so it takes no `model`, `step` or "
            "`return_inferencedata`. For those, call pm.sample on Calibration.surrogate_model()."
        )
    known = [*inspect.signature(pm.sample).parameters, *_NUTS, *(method.name for method in STEP_METHODS), *_OURS]
    for name in options:
        if name not in known:
            hint = "".join(f" Did you mean {match!r}?" for match in get_close_matches(str(name), known, 1))
            raise TypeError(f"pm.sample has no argument {name!r}.{hint}")
    for name, least in {"draws": 1, "tune": 0, "chains": 1, "cores": 1, "max_treedepth": 1}.items():
        if options.get(name) is not None:
            check_count(name, options[name], least)
    parsed = SamplerOptions.of(options, snapshot)
    if not 0 < parsed.plan.settings.get("target_accept", 0.8) < 1:
        raise ValueError(f"target_accept must be between 0 and 1, not {parsed.plan.settings['target_accept']!r}.")
    if options.get("init") == "map":
        raise ValueError("init='map' needs second derivatives, which the emulator lacks. Leave `init` out.")
    if parsed.metropolis and (taken := {"potential", "scaling"}.intersection(parsed.plan.settings)):
        raise ValueError(f"A calibration fits its own mass matrix, so `nuts` takes no {taken.pop()!r}.")
    if parsed.sampler not in _SAMPLERS:
        raise ValueError(f"nuts_sampler must be one of {list(_SAMPLERS)}, not {parsed.sampler!r}.")
    if not find_spec(parsed.sampler):
        needs = f"nuts_sampler={parsed.sampler!r} needs that package"
        raise ValueError(f'{needs}: pip install "{_SAMPLERS[parsed.sampler]}"')
    generator(options.get("random_seed"))
    _check_variables(snapshot, options, parsed)
    if trial and any(name not in _PLAIN for name in options if name != "progressbar" or isinstance(options[name], str)):
        _try_out(snapshot, parsed)


def generator(seed: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(seed.randint(2**30) if isinstance(seed, np.random.RandomState) else seed)
    except (TypeError, ValueError) as error:
        raise type(error)(f"random_seed must be a natural number or a NumPy generator, not {seed!r}.") from None


def _discrete(snapshot: Snapshot) -> list[Entry]:
    return [entry for entry in snapshot.of_kind("free") if not entry.variable.dtype.startswith("float")]


def _check_variables(snapshot: Snapshot, options: Mapping[str, Any], parsed: SamplerOptions) -> None:
    names = [entry.name for entry in snapshot.of_kind("free", "deterministic")]
    free = snapshot.of_kind("free")
    if unknown := [name for name in options.get("var_names") or () if name not in names]:
        raise ValueError(f"var_names holds {unknown}, but the model's variables are {names}.")
    if parsed.sampler != "pymc" and (discrete := [entry.name for entry in _discrete(snapshot)]):
        raise ValueError(f"nuts_sampler={parsed.sampler!r} cannot sample the discrete {discrete}. Leave it out.")
    if not callable(options.get("callback") or print):
        raise TypeError(f"callback must be a function, not {options['callback']!r}.")
    if parsed.sampler != "pymc" and (unused := {"callback", "trace"}.intersection(parsed.others)) and not compat.PYMC_5:
        raise ValueError(f"nuts_sampler={parsed.sampler!r} takes no {unused.pop()}.")
    initvals = options.get("initvals") or {}
    if not isinstance(initvals, Mapping) and len(initvals) != parsed.chains:
        raise ValueError(f"initvals must be one dict, or one for each of the {parsed.chains} chains.")
    names = [e.name for e in free] + [f"{e.name}_{e.transform.name}__" for e in free if e.transform]
    for start in [initvals] if isinstance(initvals, Mapping) else initvals:
        if unknown := [name for name in start or () if name not in names]:
            raise ValueError(f"initvals holds {unknown}, but the model's free variables are {names[: len(free)]}.")


def _try_out(snapshot: Snapshot, options: SamplerOptions) -> None:
    """What an option does depends on the versions of PyMC and of the sampler, so only trying it can tell."""
    plan = Plan(30, 2, options.plan.settings)
    given: dict[str, Any] = options.arguments(plan, np.random.default_rng(0)) | {"chains": 1, "n_init": 10}
    given = {k: v for k, v in given.items() if k not in ("initvals", "callback", "trace")}
    # A quiet trial would not check the name of the progress bar's style.
    given["quiet"] = not isinstance(given.get("progressbar"), str)
    given["idata_kwargs"] = {k: v for k, v in dict(given.get("idata_kwargs", {})).items() if k != "log_likelihood"}
    with pm.Model(model=None) as model:
        pm.Normal("x")
        for entry in _discrete(snapshot):
            kind = type(entry.variable.owner.op).__name__
            stand_in = {"BernoulliRV": (pm.Bernoulli, 0.5), "CategoricalRV": (pm.Categorical, [0.25, 0.25, 0.5])}
            distribution, parameter = stand_in.get(kind, (pm.Poisson, 3.0))
            distribution(f"n{len(model.free_RVs)}", parameter)

    def sample() -> None:
        if isinstance(options.others.get("trace"), ZarrTrace):
            given["trace"] = ZarrTrace()  # In memory, to spare the user's store.
        method = (
            {"step": pm.NUTS([model["x"]], model=model, **plan.settings)}
            if options.metropolis
            else {"nuts": dict(plan.settings)}
        )
        pm.sample(model=model, **given, **method)

    try:
        if options.sampler == "nutpie":
            density = Density(model, {}, options.compiling)
            fold = Fold(density, [Frame(density.start, diagonal_root(np.ones(1)))], np.arange(1))
            inference_data(density, [run_chain(fold, density.start, plan, 0)], plan, given["idata_kwargs"])
        elif options.sampler != "pymc":
            compat.sample_with_jax(model, given, plan.settings, dense=True)
        else:
            sample() if options.compiling else without_compiling(sample)
    except Exception as error:
        remedy = f' Try pip install "{_SAMPLERS["blackjax"]}".' if options.sampler == "blackjax" else ""
        raise ValueError(f"pm.sample fails with these options in PyMC {pm.__version__}: {error}.{remedy}") from error
