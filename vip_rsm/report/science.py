"""What the science adds to a page."""

from collections.abc import Sequence

import numpy as np

from ..io.named_tables import TableOrPath
from ..noise.false_alarms import SIGNIFICANT
from ..output.sections import Section
from ..results.candidates import chance_as_text
from ..science.completeness import Completeness, completeness
from ..science.epochs import ResultOrPath, Search
from ..science.field import FieldMotion, classify_field
from ..science.masses import MassTable, masses
from ..science.motion import Motion
from ..science.stacking import Stack, stack_epochs
from ..science.star import Star, require_star

MASS_COLUMNS = "mass_bound", "mass", "mass_err", "mass_min", "mass_max", "mass_solutions"
PLACE = "separation", "position_angle"


def sections_of(results: Sequence[ResultOrPath], star: Star, grid: TableOrPath) -> list[Section]:
    """Return all that the star's data allow, for the first of the `results` and its `others`."""
    labels = ["the result", *(f"others[{k}]" for k in range(len(results) - 1))]
    searches = list(map(Search.of, results, labels))
    loaded, sections = [each.result for each in searches], []
    moving, weighed = (
        len(results) > 1 and each is not None
        for each in (require_star(star).coordinates, star.mass)
    )
    if star.age is not None or not (moving or weighed):
        sections += masses_of(searches[0], star, grid)
        sections.append(completeness_section(completeness(loaded, star, grid)))
    if moving:
        sections.append(field_section(classify_field(loaded, star, verbose=False)))
    if weighed:
        sections.append(stack_section(stack_epochs(loaded, star, verbose=False)))
    return sections


def masses_of(search: Search, star: Star, grid: TableOrPath) -> list[Section]:
    """Return the masses of the significant candidates, if there are any, and of the limits."""
    found = search.result.candidates(star_flux=search.setting("star_flux"))
    found = found[found["false_alarm_probability"] < SIGNIFICANT]
    tables = [found, search.result.limits()] if len(found) else [search.result.limits()]
    return [mass_section(masses(table, star, grid)) for table in tables]


def mass_section(table: MassTable) -> Section:
    meta = table.meta
    text = f"From {meta['grid']} in {meta['band']}, at {meta['age_myr']:g} Myr"
    if meta["age_min_myr"] < meta["age_max_myr"]:
        text += f"; the range is for {meta['age_min_myr']:g} to {meta['age_max_myr']:g} Myr"
    text += ". Outside the model, a mass is only a bound."
    if meta["limit"]:
        return Section("mass_limits", "Masses ruled out", text, table, table.plot())
    columns = *PLACE, "contrast", *MASS_COLUMNS
    return Section("masses", "Masses, if they are companions", text, table, table.plot(), columns)


def completeness_section(found: Completeness, opening: str = "The share") -> Section:
    text = f"{opening} of orbits on which a planet would have been seen, from {found.grid}."
    if len(rows := np.flatnonzero(found.fraction.max(axis=1) >= 0.5)):
        row = rows[found.masses[rows].argmin()]
        axis = found.semi_major_axes[found.fraction[row].argmax()]
        text += (
            f" It reaches a half at {found.masses[row].value:.2g} Jupiter masses and {axis:.3g}."
        )
    return Section("completeness", "Completeness", text, found.table(), found.plot())


def motion_section(motion: Motion) -> Section:
    table = motion.fits.copy()
    table.meta |= {"probability_bound": motion.probability_bound, "verdict": motion.verdict}
    return Section("motion", "Motion", str(motion), table, motion.plot(), tuple(table.colnames))


def field_section(field: FieldMotion) -> Section:
    table = field.objects
    counts = zip(*np.unique(table["verdict"], return_counts=True), strict=True)
    text = ", ".join(f"{count} {verdict}" for verdict, count in counts) or "none"
    columns = "object", "verdict", "probability_bound", "n_epochs", *PLACE
    return Section(
        "motion", "Motion", f"Sources of all epochs: {text}.", table, field.plot(), columns
    )


def stack_section(stack: Stack) -> Section:
    table = stack.candidates()
    chances = np.asarray(table["false_alarm_probability"])
    text = f"No orbit through the {len(stack.epochs)} epochs is significant."
    if count := np.count_nonzero(chances < SIGNIFICANT):
        text = (
            f"{count} orbit(s) through the {len(stack.epochs)} epochs add up to more than noise "
            f"explains; the best has a false-alarm probability of {chance_as_text(chances[0])}."
        )
    columns = "false_alarm_probability", "score", "scores", "sma", "ecc", "flags"
    return Section("stack", "Epochs stacked along orbits", text, table, stack.plot(), columns)
