"""Evolutionary models by name: the contract of plugins, and the published ones."""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import ClassVar

from ..core.hookspecs import hookimpl
from ..io.data_files import cache_folder, supplied
from ..io.named_tables import TableOrPath

_GITHUB = "https://raw.githubusercontent.com"
_VIGAN = (
    f"{_GITHUB}/avigan/Python-utils/27332e81756877e475c43ca7522613fd6f85f779/vigan/data/evolution"
)
_LEISENRING = (
    f"{_GITHUB}/JarronL/webbpsf_ext/b1ec319ebe0d44d1f9e4d6321582d98c10b8dae4"
    "/webbpsf_ext/spectral_data"
)


class EvolutionaryModel:
    """Magnitudes by age and mass, which ``grid=`` selects by its `name`.

    A plugin subclasses this, and either lists its `files` or overrides `grids`.

    Attributes
    ----------
    name : str
        What ``grid=`` calls it.
    files : dict
        The SHA-256 checksum of each address. A file of that name in the folder ``VIP_RSM_DATA``,
        or in its sub-folder ``grids``, is used as it is. Others are downloaded once, when needed.

    Examples
    --------
    >>> import vip_rsm
    >>> class Mine(vip_rsm.EvolutionaryModel):
    ...     name = "mine"
    ...
    ...     def grids(self):
    ...         yield "~/models/mine.ecsv"
    """

    name: ClassVar[str]
    files: ClassVar[dict[str, str]] = {}

    def grids(self) -> Iterable[TableOrPath]:
        """Offer the model's tables; the first that has the wanted band is used.

        Yields
        ------
        Table or path
            With ``age`` and ``mass``, each with its unit, and a column of magnitudes for each band.
        """
        names = {url: url.rpartition("/")[2] for url in self.files}
        here = {u: supplied(n, "grids") or supplied(f"{n}.gz", "grids") for u, n in names.items()}
        yield from filter(None, here.values())
        yield from self._downloaded({url: names[url] for url in names if not here[url]})

    def _downloaded(self, names: dict[str, str]) -> Iterator[Path]:
        import pooch

        for url, name in names.items():
            try:
                path = pooch.retrieve(url, self.files[url], name, cache_folder() / "grids")
            except (OSError, ValueError) as error:
                raise OSError(
                    f"grid={self.name!r}: could not download {url} ({error}). Put {name} in a "
                    "folder and set VIP_RSM_DATA to it, or give the file as grid="
                ) from error
            yield Path(path)


class AmesCond(EvolutionaryModel):
    """Baraffe et al. (2003), for NaCo, SPHERE and JWST."""

    name = "ames-cond"
    files: ClassVar = {
        f"{_VIGAN}/model.AMES-Cond-2003.M-0.0.NaCo": (
            "00722073f57a10a9e0c31647fe4cf13d875e1fa09a5a783ba1c074abeb8dd2e6"
        ),
        f"{_VIGAN}/model.AMES-Cond-2003.M-0.0.SPHERE.Vega": (
            "1df4a0aa98bbe96d0160efb57cfc58cb839ccc82229a56718653f263ffe0304f"
        ),
        f"{_LEISENRING}/cond_models/model.AMES-Cond-2000.M-0.0.JWST.Vega": (
            "ecb01bc72205ac7369acfb8056f864c430d85f0c593f648dd2df13c55697de3c"
        ),
    }


class BHAC15(EvolutionaryModel):
    """Baraffe et al. (2015) atmospheres on the isochrones of Baraffe et al. (2003), for SPHERE."""

    name = "bhac15"
    files: ClassVar = {
        f"{_VIGAN}/BHAC15_COND03_iso_t10_10.SPHERE": (
            "ef6474919fd78ac561e1ff905b209d4bfd15af62aa0a156d955dbf96c10df1b1"
        )
    }


class BEX2(EvolutionaryModel):
    """Linder et al. (2019), up to 2 Jupiter masses, with their clear atmosphere -2."""

    name = "bex-2"
    files: ClassVar = {
        f"{_LEISENRING}/linder/isochrones/BEX_evol_mags_-2_MH_0.00.dat": (
            "08a1a1ee612be1cfb5e9682c68631495c8a78330f8c985da013f3656a2d05e45"
        )
    }


class BEX3(EvolutionaryModel):
    """Linder et al. (2019), up to 2 Jupiter masses, with their clear atmosphere -3."""

    name = "bex-3"
    files: ClassVar = {
        f"{_LEISENRING}/linder/isochrones/BEX_evol_mags_-3_MH_0.00.dat": (
            "e47465303d69466b9a005cb98af6fc61a2e257665db4fe47fdffaeb7e2d25636"
        )
    }


@hookimpl
def vip_rsm_grids() -> list[type]:
    return [AmesCond, BHAC15, BEX2, BEX3]
