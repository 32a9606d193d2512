"""The names of a model's units."""

import dataclasses


@dataclasses.dataclass(frozen=True)
class Units:
    """Labels for axes, scale bars and summaries. No number is converted.

    Args:
        length: the name of the unit of length, such as "µm". Default: "".
        time: the name of the unit of time, such as "days". Default: "".
    """

    length: str = ""
    time: str = ""

    def __post_init__(self) -> None:
        for name in (self.length, self.time):
            if not isinstance(name, str):
                raise TypeError(f'a unit is named by text, such as "µm", got {name!r}')


NO_UNITS = Units()


def labelled(name: str, unit: str) -> str:
    """For an axis."""
    return f"{name} ({unit})" if unit else name


def amount(number: str, unit: str) -> str:
    return f"{number} {unit}" if unit else number
