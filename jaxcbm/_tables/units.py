"""The unit that a column's header names."""

import re

LENGTHS = {
    "µm": ("um", "µm", "μm", "micron", "microns", "micrometre", "micrometres", "micrometer")
    + ("micrometers",),
    "mm": ("mm", "millimetre", "millimetres", "millimeter", "millimeters"),
    "nm": ("nm", "nanometer"),
    "pixels": ("px", "pixel", "pixels"),
}
TIMES = {
    "days": ("d", "day", "days"),
    "hours": ("h", "hr", "hrs", "hour", "hours"),
    "minutes": ("min", "mins", "minute", "minutes"),
    "seconds": ("s", "sec", "second", "seconds"),
}


def unit_in(name: str) -> str | None:
    """By its last word. A name of one letter is a symbol, and no unit."""
    words = re.findall(r"[^\W\d_²³]+", name.lower())
    if not words or len(words) == 1 and len(words[0]) == 1 and name.strip() != "h":
        return None
    units = (LENGTHS | TIMES).items()
    return next((unit for unit, spellings in units if words[-1] in spellings), None)


def is_unit(field: str) -> bool:
    """Whether a field of a header holds a unit and no name."""
    return bool(re.fullmatch(r"[(\[].*[)\]]", field.strip())) or any(
        field.strip().lower() in spellings for spellings in (*LENGTHS.values(), ("s", "sec", "min"))
    )
