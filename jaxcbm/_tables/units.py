"""The unit that a column's header or a file's metadata name, and how large it is."""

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


def _by_spelling(*sizes: tuple[float, tuple[str, ...]]) -> dict[str, float]:
    return {spelling: size for size, spellings in sizes for spelling in spellings}


MICROMETRES = _by_spelling(
    (1e-6, ("pm", "picometer")),
    (1e-4, ("å", "angstrom")),
    (1e-3, LENGTHS["nm"]),
    (1.0, LENGTHS["µm"]),
    (1e3, LENGTHS["mm"]),
    (1e4, ("cm", "centimeter")),
    (25_400.0, ("in", "inch")),
    (1e5, ("dm", "decimeter")),
    (1e6, ("m", "meter")),
)
SECONDS = _by_spelling(
    (1e-9, ("ns", "nanosecond")),
    (1e-6, ("us", "µs", "μs", "microsecond")),
    (1e-3, ("ms", "msec", "millisecond")),
    (1.0, TIMES["seconds"]),
    (60.0, TIMES["minutes"]),
    (3600.0, TIMES["hours"]),
    (86_400.0, TIMES["days"]),
)


def length_in(text: str) -> str | None:
    """The text's last word, if that is a unit of length. All spellings of pixels are "pixels"."""
    word = "".join(re.findall(r"[^\W\d_]+", text.lower())[-1:])
    # An "m" is more often what is left of "µm" in another encoding.
    if word in ("m", "in"):
        return None
    return "pixels" if word in LENGTHS["pixels"] else word if word in MICROMETRES else None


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
