import pytest

from pymc_adaptcal.design import Fit
from pymc_adaptcal.diagnostics.doubts import find_doubts
from tests.box import decay


@pytest.mark.parametrize(
    ("batch", "high_until", "last", "doubted"),
    [
        (1, 15, 0.05, True),
        (1, 14, 0.05, True),
        (1, 13, 0.05, False),
        (1, 15, 0.02, False),
        (2, 15, 0.05, True),
        (2, 11, 0.05, False),
        (4, 15, 0.05, False),  # The runs of a wide batch test one another.
    ],
)
def test_a_middling_estimate_must_outlast_a_step_and_two_runs(monkeypatch, batch, high_until, last, doubted):
    monkeypatch.setattr(Fit, "kl_estimate", property(lambda fit: 0.3 if fit.n_ok <= high_until else last))
    fit = decay().calibrate(16, batch=batch, initial=8)
    assert ("unresolved" in [doubt.code for doubt in find_doubts(fit)]) == doubted
