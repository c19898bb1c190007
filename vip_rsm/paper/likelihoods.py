"""The paper's two steps: a likelihood cube per technique, then a map from any stack of them."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from os import PathLike
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from ..core.docstrings import documented
from ..core.geometry import paint, ring_pixels, star_pixel
from ..core.parallel import thread_map, worker_count
from ..data.cleaning.preparation import sequence_of
from ..data.grid import Grid
from ..data.night.observation import Frames, Observation
from ..data.night.spectra import Spectrum, coloured
from ..data.searched_area import SearchedArea
from ..output.saving import current_versions, save_archive
from .matched_filter import published_maps
from .regime.chain import ring_probability
from .settings import ChainOptions, PatchOptions, Settings
from .techniques.base import Technique
from .techniques.registry import Techniques
from .workspace import Workspace


@dataclass(frozen=True, eq=False)
class LikelihoodCube:
    """One technique's evidence for a planet, at every frame and searched pixel.

    Attributes
    ----------
    technique : Technique or str
        Text, if it was loaded from a file and its plugin is not installed.
    rings : range
        The rings searched.
    log_ratio : ndarray
        log(η₁/η₀), with a row per frame, in order of rising angle and channel by channel. The
        columns run through the rings outwards, and round each by rising azimuth.
    flux, snr : ndarray
        The maps of the matched filter.
    settings : dict
        The FWHM and the options used.
    star_xy : (float, float)
        The star's position in the maps. The rings are always centred on it.
    observed : ndarray of bool
        For each column of `log_ratio`, whether enough frames saw that place.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> (cube,) = vip_rsm.likelihoods(data.observation, techniques="klip", verbose=False)
    >>> len(cube.log_ratio)
    12
    """

    technique: Technique | str
    rings: range
    log_ratio: np.ndarray = field(repr=False)
    flux: np.ndarray = field(repr=False)
    snr: np.ndarray = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    star_xy: Any = field(default=None, repr=False, kw_only=True)
    observed: Any = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        if self.star_xy is None:
            object.__setattr__(self, "star_xy", star_pixel(self.flux.shape))
        if self.observed is None:
            object.__setattr__(self, "observed", np.ones(self.log_ratio.shape[1], bool))

    @property
    def searched(self) -> np.ndarray:
        observed = list(self._by_ring(self.observed).values())
        return self._grid.mask_to_caller(paint(self._grid.working_shape, self.rings, observed) > 0)

    @documented
    def save(self, path: str | PathLike, *, overwrite: bool = False) -> None:
        """Write one FITS file, which `load` reads back.

        Parameters
        ----------
        path : path
            The file to write.
        {overwrite}
        """
        images = {"PRIMARY": self.log_ratio, "FLUX": self.flux, "SNR": self.snr}
        images["OBSERVED"] = self.observed.astype(np.uint8)
        notes = {
            "technique": self.technique,
            "rings": [self.rings[0], self.rings[-1]],
            "settings": self.settings,
            "star_xy": self.star_xy,
            "versions": current_versions(),
        }
        save_archive(path, overwrite, "likelihood", images, notes)

    @property
    def _grid(self) -> Grid:
        return Grid(self.flux.shape, self.star_xy)

    def _by_ring(self, columns: np.ndarray) -> dict[int, np.ndarray]:
        ends = np.cumsum([len(ring_pixels(ring)) for ring in self.rings])
        return dict(zip(self.rings, np.split(columns, ends[:-1], axis=-1), strict=True))


@documented
def likelihoods(
    cube: Frames,
    angle_list: ArrayLike | None = None,
    psf: ArrayLike | None = None,
    fwhm: float | None = None,
    verbose: bool = True,
    *,
    techniques: Techniques | None = None,
    min_r: int | None = None,
    max_r: int | None = None,
    crop: int | None = None,
    noise: str = PatchOptions.noise,
    noise_scope: str = PatchOptions.noise_scope,
    flux: str = PatchOptions.flux,
    n_switches: float = ChainOptions.n_switches,
    spectrum: Spectrum | None = None,
    scale_list: ArrayLike | None = None,
    cube_ref: ArrayLike | None = None,
    nproc: int | None = None,
) -> list[LikelihoodCube]:
    """Compute each technique's evidence for a planet: the slow half of `rsm`.

    `probability_map` then makes the map of any combination of them, quickly.

    Parameters
    ----------
    {cube, angle_list, psf, fwhm, verbose, techniques, min_r, max_r, crop, noise, noise_scope, flux}
    {n_switches, spectrum, scale_list, cube_ref, nproc}

    Returns
    -------
    list of LikelihoodCube
        One for each technique.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> cubes = vip_rsm.likelihoods(data.observation, techniques=["klip", "klip-fm"], verbose=False)
    >>> len(cubes)
    2
    """
    night = Observation(cube, angle_list, psf, fwhm, scale_list=scale_list, cube_ref=cube_ref)
    sequence = coloured(spectrum, night, sequence_of(night, max_r=max_r))
    patch: dict[str, Any] = {"crop": crop, "noise": noise, "noise_scope": noise_scope, "flux": flux}
    settings = Settings.resolve(sequence, techniques, min_r, max_r, n_switches=n_switches, **patch)
    workspace = Workspace.for_settings(sequence, settings, nproc, verbose)
    rings, used = settings.rings, {"fwhm": sequence.fwhm, **asdict(settings.patch)}
    area, searched = SearchedArea(sequence, rings), sequence.searched(rings)
    observed = np.hstack([searched[ring_pixels(ring).index(sequence.shape)] for ring in rings])
    return [
        LikelihoodCube(
            technique,
            rings,
            np.hstack(
                [ring.log_ratio for ring in workspace.evidence(technique, rings, settings.patch)]
            ),
            *published_maps(workspace, technique, settings, area),
            dict(used),
            star_xy=area.star_xy,
            observed=observed,
        )
        for technique in settings.techniques
    ]


@documented
def probability_map(
    likelihoods: LikelihoodCube | Iterable[LikelihoodCube],
    *,
    estimator: str = ChainOptions.estimator,
    n_switches: float = ChainOptions.n_switches,
    collapse: str = ChainOptions.collapse,
    nproc: int | None = None,
) -> np.ndarray:
    """Stack likelihood cubes in time and return their RSM map: the quick half of `rsm`.

    The cubes may come from several sequences on one pixel grid. The map covers the rings that
    they all searched, is 0 elsewhere, and has the star where the first cube has it.

    Parameters
    ----------
    likelihoods : LikelihoodCube or list of them
        From `likelihoods`.
    {estimator, n_switches, collapse, nproc}

    Returns
    -------
    ndarray
        The probability of the planet regime.

    Examples
    --------
    >>> import vip_rsm
    >>> data = vip_rsm.datasets.simulate(size=41, n_frames=12, companions=[(12, 90, 9000)])
    >>> cubes = vip_rsm.likelihoods(data.observation, techniques=["klip", "klip-fm"], verbose=False)
    >>> bool(vip_rsm.probability_map(cubes)[32, 20] > 0.5)
    True
    """
    chain = ChainOptions(estimator, n_switches, collapse)
    cubes = list(likelihoods) if isinstance(likelihoods, Iterable) else [likelihoods]
    if not cubes or not all(isinstance(cube, LikelihoodCube) for cube in cubes):
        kinds = ", ".join(sorted({type(cube).__name__ for cube in cubes})) or "nothing"
        raise ValueError(f"likelihoods holds {kinds}; it must hold cubes from likelihoods()")
    shapes = {cube.flux.shape for cube in cubes}
    if len(shapes) > 1:
        raise ValueError(f"likelihoods have the shapes {sorted(shapes)}; they must share one grid")
    rings = range(max(cube.rings.start for cube in cubes), min(cube.rings.stop for cube in cubes))
    if not rings:
        raise ValueError(f"likelihoods share no ring: they cover {[cube.rings for cube in cubes]}")
    chain.require_probabilities(sum(len(cube.log_ratio) for cube in cubes), rings)

    ratios = [cube._by_ring(cube.log_ratio) for cube in cubes]
    observed = [cube._by_ring(cube.observed) for cube in cubes]
    stacks = [[each[ring] for each in ratios] for ring in rings]
    seen = [np.any([each[ring] for each in observed], axis=0) for ring in rings]
    grid = cubes[0]._grid
    searched = paint(grid.working_shape, rings, seen) > 0
    image = paint(grid.working_shape, rings, chain_rings(stacks, chain, worker_count(nproc)))
    return grid.probability_to_caller(image * searched, searched)


def chain_rings(
    stacks: list[list[np.ndarray]], chain: ChainOptions, nproc: int
) -> list[np.ndarray]:
    """Return each ring's probabilities, given its log ratios from every technique."""
    return thread_map(
        lambda stack: ring_probability(np.vstack(stack), **asdict(chain)), stacks, nproc
    )


def rsm_map(workspace: Workspace, settings: Settings) -> np.ndarray:
    """Run both steps."""
    evidence = [
        workspace.evidence(item, settings.rings, settings.patch) for item in settings.techniques
    ]
    stacks = [[piece.log_ratio for piece in ring] for ring in zip(*evidence, strict=True)]
    probabilities = chain_rings(stacks, settings.chain, workspace.nproc)
    return paint(workspace.sequence.shape, settings.rings, probabilities)
