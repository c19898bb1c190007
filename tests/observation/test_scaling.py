"""The speckles tell whether the channels are as they are said to be."""

import numpy as np
import pytest
from vip_hci.objects import Dataset

import vip_rsm
from vip_rsm import Observation
from vip_rsm.data.cleaning.preparation import sequence_of


@pytest.fixture(scope="module")
def square():
    return vip_rsm.datasets.simulate("ifs", size=61, n_frames=6, n_channels=6)


def test_swapped_axes(square):
    with pytest.raises(ValueError, match="time and wavelength are swapped"):
        sequence_of(
            Observation(
                square.cube.swapaxes(0, 1), *square.inputs[1:], wavelengths=square.wavelengths
            )
        )


@pytest.mark.parametrize("instrument", ["ifs", "dual-band"])
def test_scales_upside_down(instrument):
    data = vip_rsm.datasets.simulate(instrument, size=61, n_frames=6)
    with pytest.raises(ValueError, match="speckles of cube shrink where"):
        sequence_of(Observation(*data.inputs, scale_list=data.wavelengths / data.wavelengths[0]))


@pytest.mark.parametrize("factors", [[1.2, 1.1, 1.02], [1.2, 1.1, 0.998, 1.0]])
def test_vips_scale_factors_need_not_end_at_1(factors):
    cube = np.ones((len(factors), 5, 21, 21))
    night = Observation(Dataset(cube, angles=np.arange(5) * 9.0, wavelengths=np.array(factors)))
    assert night.scale_list.tolist() == factors and night.wavelengths is None
