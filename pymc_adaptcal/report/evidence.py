"""`evidence`: the marginal likelihood, by which models are compared."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_adaptcal.errors import warn
from pymc_adaptcal.model.evidence.estimate import estimate
from pymc_adaptcal.report.access import read_group
from pymc_adaptcal.report.groups import read_result
from pymc_adaptcal.report.reuse import check_same_data, matching_snapshot
from pymc_adaptcal.spec.checks import Seed, as_seed


@dataclass(frozen=True)
class ModelEvidence:
    """What `evidence` finds, in nats.

    Attributes
    ----------
    log_evidence : float
        The logarithm of the data's density under the model.
    sampling_error : float
        The part of the error that more draws would reduce.
    emulator_error : float
        The part that more runs would reduce.
    """

    log_evidence: float
    sampling_error: float
    emulator_error: float

    @property
    def error(self) -> float:
        """The standard error of `log_evidence`, from both sources."""
        return math.hypot(self.sampling_error, self.emulator_error)

    def __str__(self) -> str:
        return f"log evidence {self.log_evidence:.2f} ± {max(self.error, 0.01):.2f}"  # Never less than the last digit.


def evidence(idata: Any, model: Any = None, *, random_seed: Seed = 0) -> ModelEvidence:
    """The marginal likelihood of a calibrated model, by bridge sampling. No run is made.

    The difference between two models' log evidences, for the same observed values, is their log Bayes factor.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of `calibrate` or `Calibration.sample`, also a saved one.
    model : pymc.Model, optional
        The model that was calibrated. By default, that of the enclosing `with` block.
    random_seed : int or numpy.random.Generator, optional

    Returns
    -------
    ModelEvidence
        With `log_evidence` and its `error`. A prior that `bounds` or another hard limit cuts is renormalised.

    Warns
    -----
    CalibrationWarning
        If the posterior is in doubt, or the draws do not follow this model's posterior.

    Examples
    --------
    >>> log_bayes_factor = ac.evidence(leaky, leaky_model).log_evidence - ac.evidence(tight, tight_model).log_evidence
    """
    rng = np.random.default_rng(as_seed(random_seed))
    result = read_result(idata)
    snapshot = matching_snapshot(result, model)
    check_same_data(result, snapshot)
    result.warn_of_doubts("evidence")
    recorded = read_group(idata, "sample_stats").get("lp") if "sample_stats" in idata else None
    found = estimate(snapshot, result.suite, result.assessment.barrier, result.posterior, recorded, rng)
    if not found.follows:
        warn(
            "The draws do not follow this model's posterior, so the evidence is unreliable. Pass the model that made "
            "the result, with the same priors and noise. If it is that model, the chains have not converged."
        )
    # Add two errors to the first-order one: the mass that the barrier trimmed, which no run has confirmed, and
    # kl_estimate, which has the size of the second-order term.
    unsure = math.hypot(found.emulator_error, found.trimmed, result.assessment.kl_estimate)
    return ModelEvidence(found.log_evidence, found.sampling_error, unsure)
