"""Names a model's numbers as the user knows them, for messages about derivatives."""

import dataclasses
import re
from collections.abc import Sequence

import equinox as eqx
import jax

from ..._core.functions.user_function import Parametrized
from ..._events.fields.ramps import Ramped
from ..._events.interface.event import Event, kind_of
from ..._events.interface.quantity import Quantity

END_OF_NUMBER = "\0"
OF_A_RAMP = "a Schedule's times"
WHOLE = Event | Quantity | Parametrized | Ramped  # the parts that name their own numbers


def owner_of(event: Event) -> str:
    """A prepared event that works for another one says so by its `label`."""
    return str(getattr(event, "label", kind_of(event).__name__))


def parameter_names(parts: Sequence[eqx.Module]) -> list[str]:
    """One for each leaf of some events, potentials or walls. A number makes each unique."""
    names = (name for part in parts for name in _names_in(part))
    return [f"{number}{END_OF_NUMBER}{name}" for number, name in enumerate(names)]


def readable(name: str) -> str:
    return name.rpartition(END_OF_NUMBER)[2]


def _names_in(part: eqx.Module) -> list[str]:
    kind = kind_of(part) if isinstance(part, Event) else type(part)
    owner = owner_of(part) if isinstance(part, Event) else getattr(part, "label", kind.__name__)
    inherited = {field.name for field in dataclasses.fields(kind)}
    names = []
    for path, node in jax.tree.leaves_with_path(
        part, lambda node: node is not part and isinstance(node, WHOLE)
    ):
        if isinstance(node, Event):
            names += _names_in(node)
        elif isinstance(node, Quantity):
            own = f"{owner}'s {node.behavior.removeprefix(f'{owner} ')}"
            for name in _of_function(node.function):
                response = re.search(r"\['responses'\]\[\d+\]\.(\w+)", name)
                names.append(f"a Response's {response[1]}" if response else own)
            names += ["a Response's interval"] * (node.interval is not None)
        elif isinstance(node, Ramped):
            names += [OF_A_RAMP] * len(jax.tree.leaves(node))
        elif isinstance(node, Parametrized):
            names += [f"{owner}'s {name}" for name in _of_function(node)]
        else:
            field = path[0].name
            names.append(f"{owner if field in inherited else type(part).__name__}'s {field}")
    return names


def _of_function(function: Parametrized) -> list[str]:
    return [name for name, value in function.parameters().items() for _ in jax.tree.leaves(value)]
