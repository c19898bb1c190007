"""The constants of the noise model."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Tuning:
    """Lengths are in FWHM. The same values serve every instrument.

    They were chosen on β Pic and on simulations. The noise is taken as Gaussian, and the same all
    round a ring: heavy tails gain nothing, and covariances by azimuth harm as often as they help.
    """

    #: Pixels per FWHM of the working grid, beyond which a band-passed frame holds little more.
    sampling: float = 3.0
    #: The same for the polar grid, which is finer, as it is read by linear interpolation.
    polar_sampling: float = 4.0
    #: Widths of the two Gaussians whose difference removes the halo and the pixels' own noise.
    #: It is wide, as in photon noise a source's low frequencies count; S damps them elsewhere.
    band: tuple[float, float] = (0.33, 1.6)
    #: Share of the band-pass's footprint that must be data, so that no edge rings.
    footprint: float = 0.8

    #: Radius of the first covariance in time; nothing is searched further in.
    first_node: float = 0.8
    #: The speckles' behaviour changes with the logarithm of the radius, and so do the nodes.
    node_growth: float = 0.15
    #: The least step keeps neighbours distinct, the most lets a channel serve up to its edge.
    node_steps: tuple[float, float] = (0.63, 1.5)
    #: σ in radius over which a node's covariance is measured.
    node_pooling: float = 0.55
    #: Share of its neighbours' mean that is taken off each pixel to find the modes in time. Broad
    #: speckles would rule those, though a source is told from them by its sharpness anyway.
    sharpening: float = 0.55
    #: Independent values along a FWHM of a band-passed frame; they bound the covariance's rank.
    elements: float = 2.0
    #: Added to the eigenvalues in time, over their median, as the least are measured too low.
    time_shrinkage: float = 0.8
    #: σ in the logarithm of the eigenvalue, over which modes share a covariance between channels.
    mode_pooling: float = 0.25
    #: Of what the best channel sees of a node, under which another is left out there.
    least_coverage: float = 0.85
    #: Frames in one covariance, whose cost grows as their cube.
    block_frames: int = 256
    #: The most pixels, and values, that measure a covariance; more cost time and gain nothing.
    samples: tuple[int, float] = (2500, 1.5e6)

    #: σ over which a pixel's variance is averaged, as its own frames are too few.
    pixel_pooling: float = 0.25
    #: With fewer frames, a source at the limit would pass for a noisy pixel. So the mean
    #: variance over this σ counts for more than a pixel's own.
    telling_frames: float = 18.0
    zone_pooling: float = 2.0
    #: Where a source stays put, its ring's variance counts for so many frames in a pixel's own,
    ring_frames: float = 4.0
    #: and without references the pixel's is at most so many times that,
    noisiest: float = 2.0
    #: spread over this σ; otherwise a source would pass for a noisy pixel.
    dilution: float = 0.6
    #: References that are enough to tell of the noise by themselves.
    enough_references: int = 4

    #: σ over azimuthal harmonics of one parity, as speckles have a point symmetry.
    harmonic_pooling: float = 0.8
    #: Frames under which more harmonics are pooled.
    few_frames: int = 5
    #: σ of the taper in radius; distant radii correlate only by chance.
    taper: float = 1.75
    #: Added to each harmonic's variance, over the largest, so that the band-pass is not undone.
    space_shrinkage: float = 0.025
    #: A source moves slowly, so the noise that counts is that of about so many runs of frames.
    runs: int = 56


TUNING = Tuning()
