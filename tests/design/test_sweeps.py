"""Modes that differ in one parameter."""

import numpy as np
import pytest
from scipy import special

from pymc_adaptcal.design.sweeps import Line
from tests.box import Box, draws


def swept(output, origin):
    """The line after every run that it asks for."""

    def distance(place):
        return np.linalg.norm(output(place) - output(origin))

    line = Line(origin, distance(origin + 1e-6) / 1e-6, np.empty(0), np.empty(0))
    while wanted := [*line.gaps(), *line.ends(1.0)]:
        place = max(wanted).place
        line = line._replace(places=np.r_[line.places, place], distances=np.r_[line.distances, distance(place)])
    return line


def test_a_straight_line_costs_only_its_ends():
    line = swept(lambda u: u * np.array([3.0, -1.0]), 0.1)
    assert sorted(line.places) == [-0.5, 0.5] and not len(line.dips())


@pytest.mark.parametrize("origin", [-0.4, -0.27, 0.13])
def test_a_sweep_finds_where_a_periodic_output_returns(origin):
    line = swept(lambda u: np.array([np.cos(2 * np.pi * u / 0.6), np.sin(2 * np.pi * u / 0.6)]), origin)
    twin = origin + 0.6 if origin < 0 else origin - 0.6
    assert np.abs(line.places[line.dips()] - twin).min() < 0.04


def test_a_run_under_way_is_not_asked_for_again():
    line = Line(0.0, 20.0, np.array([-0.5, 0.5, 0.25]), np.array([1.0, 1.0, np.nan]))
    assert line.gaps() and all(np.abs(line.places - gap.place).min() > 0.04 for gap in line.gaps()) and not line.ends(1)


@pytest.mark.slow
def test_an_alias_gets_its_half_of_the_posterior():
    box = Box(lambda x, t: t[:, :1] * np.cos(t[:, 1:] * x), np.arange(9) / 6, [(0.5, 2), (4, 30)], [1.0, 13.0], 0.05)
    grid = box.grid(600)
    exact = special.softmax(box.log_likelihood(grid)) @ (grid[:, 1] > 6 * np.pi)
    assert exact == pytest.approx(0.5, abs=0.02)
    assert np.mean(draws(box.calibrate(80, tol="auto"))[:, 1] > 6 * np.pi) == pytest.approx(exact, abs=0.12)
