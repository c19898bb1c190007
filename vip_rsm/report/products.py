"""The files that a search leaves in its folder."""

from pathlib import Path

from astropy.table import QTable
from matplotlib.figure import Figure

from ..core.atomic import atomic_path
from ..output.sections import Section
from ..results.auto_result import AutoResult
from ..results.rsm_result import RSMResult
from .examination import examine
from .page import write_report

MAP, CANDIDATES, LIMITS, REPORT = "rsm_map.fits", "candidates.ecsv", "limits.ecsv", "report.html"
FILES = MAP, CANDIDATES, "overview.png", REPORT
AUTO_FILES = *FILES, LIMITS, "limits.png"
DISK = "disk.png"


def write_products(
    result: RSMResult,
    candidates: QTable,
    folder: Path,
    *,
    overwrite: bool,
    title: str = "",
    nproc: int | None = None,
) -> None:
    examine(result, result._provenance.nights(), nproc)
    folder.mkdir(parents=True, exist_ok=True)
    result.save(folder / MAP, overwrite=overwrite)
    overview = result.plot(result._provenance.images.get("VIPSNR"), candidates)
    write_both(candidates, overview, [folder / name for name in FILES[1:3]], overwrite)
    if isinstance(result, AutoResult):
        limits = result.limits()
        write_both(limits, limits.plot(), [folder / name for name in AUTO_FILES[-2:]], overwrite)
        if result.disk is not None:
            write_figure(result.disk.plot(), folder / DISK, overwrite)
    write_report(result, folder / REPORT, None, overwrite, title)


def write_section(section: Section, folder: Path, overwrite: bool) -> None:
    paths = [folder / f"{section.name}.{kind}" for kind in ("ecsv", "png")]
    write_both(section.table, section.figure, paths, overwrite)


def write_both(table: QTable, figure: Figure, paths: list[Path], overwrite: bool) -> None:
    paths[0].parent.mkdir(parents=True, exist_ok=True)
    write_table(table, paths[0], overwrite)
    write_figure(figure, paths[1], overwrite)


def write_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    with atomic_path(path, overwrite) as partial:
        figure.savefig(partial, dpi=150)
    figure.set_layout_engine("none")  # a page may draw it again, and the layout is half the work


def write_table(table: QTable, path: Path, overwrite: bool) -> None:
    with atomic_path(path, overwrite) as partial:
        table.write(partial, format="ascii.ecsv")
