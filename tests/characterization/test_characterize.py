import math
import os

import numpy as np
import pytest

import vip_rsm
from vip_rsm import characterize

from ..helpers import COMPANION, COMPANION_XY, PLANET_XY


@pytest.mark.parametrize(
    ("method", "pixels"), [("rsm", 0.6), ("negfc", 0.3), ("forward-model", 0.3)]
)
def test_beta_pic_b(beta_pic, method, pixels):
    found = characterize(*beta_pic.inputs, xy=(59, 35), method=method)
    assert math.dist((found.x, found.y), PLANET_XY) < pixels
    assert found.flux == pytest.approx(731, rel=0.1)
    assert (
        (found.x_err is None)
        == ("x_err" not in found.table().colnames)
        == (method != "forward-model")
    )


@pytest.mark.parametrize("method", ["forward-model", "forward-model:technique='klip-fm'"])
@pytest.mark.parametrize("source", [(9.3, 359.5, 1e5), (16.7, 211, 2e4), (21.2, 45, 1e7)])
def test_bright_sources_are_unbiased(source, method):
    data = vip_rsm.datasets.simulate(size=61, n_frames=24, companions=[source])
    x, y = 30 + source[0] * np.array([np.cos(np.radians(source[1])), np.sin(np.radians(source[1]))])
    found = characterize(*data.inputs, xy=(x + 1, y - 1), method=method)
    assert math.dist((found.x, found.y), (x, y)) < 0.03
    assert found.flux == pytest.approx(source[2], rel=0.01)


def test_errors_describe_the_scatter_over_fresh_noise():
    pulls = []
    for seed in range(20):
        data = vip_rsm.datasets.simulate(
            size=51, n_frames=24, companions=[(15, 90, 500)], seed=seed
        )
        found = characterize(*data.inputs, xy=COMPANION_XY)
        misses = np.subtract([found.r, found.theta, found.flux], (15, 90, 500))
        pulls += list(misses / [found.r_err, found.theta_err, found.flux_err])
    assert np.sqrt(np.mean(np.square(pulls))) == pytest.approx(1, abs=3 / np.sqrt(2 * len(pulls)))


@pytest.mark.parametrize("unit", [1e-12, 1e12])
def test_fit_does_not_depend_on_the_flux_unit(small, unit):
    plain, scaled = (
        characterize(small.cube * k, *small.inputs[1:], xy=COMPANION_XY) for k in (1, unit)
    )
    expected = (plain.x, plain.flux, plain.flux_err)
    assert (scaled.x, scaled.flux / unit, scaled.flux_err / unit) == pytest.approx(
        expected, rel=1e-3
    )


def test_sampler_is_seeded_and_leaves_no_trace():
    data = vip_rsm.datasets.simulate(size=31, n_frames=6, fwhm=3, companions=[(8, 0, 3e4)])
    variables, state = dict(os.environ), np.random.get_state()[1].copy()  # noqa: NPY002
    method = "negfc-mcmc:nwalkers=6,steps=12,nproc=1,seed="
    first, again, other = (
        characterize(*data.inputs, xy=(23, 15), method=method + s) for s in "112"
    )
    assert first == again != other
    assert math.dist((first.x, first.y), (23, 15)) < 0.3 and first.flux_err > 0
    assert dict(os.environ) == variables and (np.random.get_state()[1] == state).all()  # noqa: NPY002


def test_known_neighbour_is_subtracted():
    neighbour = (17, 105, 5e4)
    data = vip_rsm.datasets.simulate(size=51, n_frames=24, companions=[COMPANION, neighbour])
    found = characterize(*data.inputs, xy=COMPANION_XY, known=[neighbour])
    assert math.dist((found.x, found.y), COMPANION_XY) < 0.2


def test_empty_places_give_no_detection_and_no_crash(empty, recwarn):
    for x in range(8, 20):
        try:
            found = characterize(*empty.inputs, xy=(x, 20))
        except ValueError as error:
            assert "no positive flux" in str(error)
        else:
            assert found.flux_err is None or found.flux < 4 * found.flux_err


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"xy": (25, 25)}, r"xy=\(25, 25\).*from the star"),
        ({"xy": (90, 25)}, r"xy=\(90, 25\)"),
        ({"xy": 3}, "xy=3"),
        ({"xy": COMPANION_XY, "method": "psf"}, "method='psf'.*'negfc'"),
        ({"xy": COMPANION_XY, "method": "forward-model:technique=pca"}, "no forward model"),
    ],
)
def test_bad_arguments(small, options, message):
    with pytest.raises(ValueError, match=message):
        characterize(*small.inputs, **options)
