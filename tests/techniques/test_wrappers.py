"""The wrappers against plain calls of VIP, which also pins what VIP returns where."""

import warnings

import numpy as np
import pytest
from vip_hci import psfsub

import vip_rsm
from vip_rsm import LLSG, LOCI, NMF, PCA, AnnularPCA, MedianSub
from vip_rsm.core.geometry import radius_image

from ..helpers import relative_error

PLAIN = {"full_output": True, "verbose": False, "imlib": "opencv"}
ANNULI = {"fwhm": 4.8, "asize": 5, "radius_int": 5, "delta_rot": 0.5, **PLAIN}


@pytest.mark.parametrize(
    ("technique", "call"),
    [
        (PCA(4), lambda c, a: psfsub.pca(c, a, ncomp=4, **PLAIN)[3]),
        (AnnularPCA(4), lambda c, a: psfsub.pca_annular(c, a, ncomp=4, **ANNULI)[0]),
        (LOCI(), lambda c, a: psfsub.xloci(c, a, n_segments=1, **ANNULI)[0]),
        (MedianSub(), lambda c, a: psfsub.median_sub(c, a, mode="annular", **ANNULI)[0]),
    ],
)
def test_residuals_are_vips_before_derotation(empty, technique, call):
    cube, angles = empty.cube.astype(float), empty.angle_list - empty.angle_list[0]
    found = technique.adapted(24, 4.8).subtract(cube.copy(), angles, 4.8)
    inside = (radius_image(cube.shape) >= 5) & (radius_image(cube.shape) < 19)
    assert relative_error(found[:, inside], call(cube, angles)[:, inside]) < 1e-6


def test_nmf_removes_a_low_rank_part_and_keeps_negative_pixels(empty):
    cube = empty.cube.astype(float)
    residuals = NMF(3).subtract(cube.copy(), empty.angle_list, 4.8)
    assert (cube.min(axis=0) < 0).any() and residuals.any(axis=0).all()
    assert np.linalg.matrix_rank((cube - cube.min() - residuals).reshape(24, -1), rtol=1e-8) == 3


def test_llsg_is_the_sparse_term_not_derotated(empty):
    cube = empty.cube.astype(float)
    cube[7, 25, 45] += 100
    sparse = LLSG(2, thresh=6).subtract(cube, empty.angle_list, 4.8)
    assert sparse[7, 25, 45] > 30 and np.mean(np.abs(sparse) < 1e-9) > 0.95


def test_vip_is_silent_and_leaves_the_warning_filters(small, capfd):
    filters = list(warnings.filters)
    everything = list(vip_rsm.available_techniques())
    found = vip_rsm.rsm(*small.inputs, False, techniques=everything, min_r=1, max_r=24)
    assert capfd.readouterr() == ("", "") and warnings.filters == filters
    assert np.isfinite(found).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: PCA(0), "ncomp=0"),
        (lambda: vip_rsm.KLIPFM(2.5), "ncomp=2.5"),
        (lambda: vip_rsm.KLIP(delta_rot=(0.1, 1)), "delta_rot="),
        (lambda: vip_rsm.KLIPFM(expansion="half"), "expansion='half'.*'full'"),
        (lambda: vip_rsm.LOCIFM(tol=None), "tol=None"),
        (lambda: MedianSub(nframes=3), "nframes=3"),
    ],
)
def test_bad_parameters_are_refused_at_once(make, message):
    with pytest.raises(ValueError, match=message):
        make()
