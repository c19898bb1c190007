"""Values with units, as astronomers spell them."""

import re

import numpy as np
from astropy import units

THOUSANDS = r"[+-]?[1-9]\d{0,2},\d{3}"  # or else a decimal comma
_SPELLINGS = {
    r"m_?(j|jup|jupiter)|jupitermass": units.M_jup,
    r"m_?(s|sun|sol|☉|⊙)|solmass": units.M_sun,
    r"m_?(e|earth|⊕)|earthmass": units.M_earth,
    r"myrs?": units.Myr,
    r"gyrs?": units.Gyr,
    r"yrs?|years?": units.yr,
    r"mas|milliarcsec(onds?)?": units.mas,
    r"as|arcsec(s|onds?)?|\"|''|″|′′": units.arcsec,
    r"arcmin": units.arcmin,
    r"deg(s|rees?)?|°": units.deg,
    r"rad(ians?)?": units.rad,
    r"au": units.au,
    r"px|pix(els?)?": units.pix,
    r"%|percent": units.percent,
    r"mag": units.mag,
}


def unit_named(text: str) -> units.UnitBase | None:
    """Return the unit that a word stands for, in any case, or None.

    >>> [str(unit_named(word)) for word in ("MJup", "[Gyr]", "degrees", "err")]
    ['jupiterMass', 'Gyr', 'deg', 'None']
    """
    word = text.strip(" ()[]").lower()
    return next((unit for form, unit in _SPELLINGS.items() if re.fullmatch(form, word)), None)


def positive_quantity(
    name: str, value: object, unit: units.UnitBase, *, or_zero: bool = False
) -> units.Quantity:
    """Return a `Quantity`, or text such as "20 Myr", in `unit`; a bare number is refused."""
    given = value
    if isinstance(value, str) and (
        parts := re.fullmatch(r"([-+\d.,eE]*\d\.?)(\D+)", value.strip())
    ):
        if re.fullmatch(THOUSANDS, parts[1]):
            raise ValueError(f"{name}={value!r} must have no separator of thousands")
        value = f"{parts[1].replace(',', '.')} {unit_named(parts[2]) or parts[2]}"
    try:
        quantity = units.Quantity(value, dtype=float).to(unit)
    except (TypeError, ValueError):
        raise ValueError(f"{name}={given!r} needs a unit, such as {unit}") from None
    if not (np.isfinite(quantity) & ((quantity >= 0) if or_zero else (quantity > 0))).all():
        raise ValueError(
            f"{name}={given} must be finite, and {'at least' if or_zero else 'above'} 0"
        )
    return quantity
