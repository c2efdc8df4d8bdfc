"""The low-rank root against its dense matrix."""

import numpy as np
import pytest

from pymc_adaptcal.posterior.root import LowRank


@pytest.mark.parametrize("shape", [(6,), (4, 6)])
def test_every_product_is_that_of_the_dense_root(shape):
    rng = np.random.default_rng(0)
    axes, sds = np.linalg.qr(rng.standard_normal((6, 2)))[0], np.array([0.01, 3.0])
    scales, lower = rng.lognormal(size=6), np.tril(rng.lognormal(size=(3, 3)))
    outer = np.diag(scales)
    outer[1:4, 1:4] = lower
    dense = outer @ (np.eye(6) + axes @ np.diag(sds - 1) @ axes.T)
    root, z = LowRank(scales, axes, sds, [(slice(1, 4), lower)]), rng.standard_normal(shape)
    np.testing.assert_allclose(root.color(z), z @ dense.T)
    np.testing.assert_allclose(root.pull(z), z @ dense)
    np.testing.assert_allclose(root.whiten(z), z @ np.linalg.inv(dense).T)
    assert root.log_volume == pytest.approx(np.linalg.slogdet(dense)[1])


def test_a_dense_root_keeps_its_covariance_at_any_scale():
    dense = np.array([[1e-16, 0.0], [3e9, 1e7]])
    columns = LowRank.of(dense).color(np.eye(2))
    np.testing.assert_allclose(columns.T @ columns, dense @ dense.T)
