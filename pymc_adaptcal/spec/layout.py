"""Where each simulator lies in the model's flat θ, flat output and list of calls."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np

from pymc_adaptcal.arrays import Array
from pymc_adaptcal.spec.signature import Signature


@dataclass(frozen=True, eq=False)
class Layout:
    """The simulators are laid end to end, in the model's order. One that shares a parameter has its own copy."""

    signatures: Sequence[Signature]

    @cached_property
    def columns(self) -> list[slice]:
        """Each simulator's entries of θ."""
        return _slices(signature.width for signature in self.signatures)

    @cached_property
    def outputs(self) -> list[slice]:
        return _slices(signature.size for signature in self.signatures)

    @cached_property
    def calls(self) -> list[slice]:
        return _slices(len(signature.calls) for signature in self.signatures)

    @cached_property
    def owners(self) -> Array:
        """The call that gives each entry of the flat output."""
        signatures = zip(self.signatures, self.calls, strict=True)
        return np.concatenate([calls.start + s.site_index.repeat(s.run_size) for s, calls in signatures])

    @property
    def width(self) -> int:
        return self.columns[-1].stop

    @property
    def size(self) -> int:
        return self.outputs[-1].stop

    @cached_property
    def labels(self) -> list[str]:
        """One for each entry of θ."""
        return [label for signature in self.signatures for label in signature.model_labels]

    @property
    def has_members(self) -> bool:
        """Whether some simulator's calls have parameters of their own."""
        return not all(signature.calls.shared for signature in self.signatures)

    @property
    def single_call(self) -> bool:
        """Whether one run gives the model's whole output."""
        return len(self.signatures) == 1 and not self.signatures[0].rowwise

    def describe(self, theta: Array, most: int = 12) -> str:
        pairs = list(dict.fromkeys(f"{label}={value:.4g}" for label, value in zip(self.labels, theta, strict=True)))
        return ", ".join(pairs[:most] + ["..."] * (len(pairs) > most))


def _slices(sizes: Iterable[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
