"""Lanczos interpolation, against its plain formula."""

import numpy as np

from vip_rsm.core.resampling import LOBES, sample


def test_samples_are_lanczos_sums_of_a_frame_whose_edge_repeats(rng):
    frames = rng.normal(size=(3, 11, 15)).astype(np.float32)
    dx, dy = rng.uniform(-12, 12, (2, 300))
    dx[:60], dy[30:90] = dx[:60].round(), dy[30:90].round() + 1e-9
    padded = np.pad(frames, [(0, 0), (20, 20), (20, 20)], "edge")

    def weights(offsets, length):
        apart = np.arange(length) - length // 2 - offsets[:, None]
        taps = np.sinc(apart) * np.sinc(apart / LOBES) * (np.abs(apart) < LOBES)
        return taps / taps.sum(axis=1, keepdims=True)

    expected = np.einsum("py,fyx,px->fp", weights(dy, 51), padded, weights(dx, 55))
    np.testing.assert_allclose(sample(frames, dx, dy), expected, atol=1e-7)
