"""What runs depend on besides the text of their scenario."""

import hashlib
import json
import tomllib
import uuid
from collections.abc import Callable, Iterable

import jax
import numpy as np

from .._core.population.cells import Cells
from .._events.responses.response import Response
from .._mechanics.laws import PhysiCell
from .._scenarios import places
from .._scenarios.agents import SIZE_SIGNALS, cells_per_agent
from .._scenarios.first_cells import agent_size
from .._scenarios.scenario import Scenario
from .._storage.description import describe


def names_files(scenario: Scenario) -> bool:
    return bool(places.files_in(tomllib.loads(scenario.text)))


def digest_of_arm(scenario: Scenario, own_cells: Cells | None) -> str | None:
    """A hash of the model and the first cells as they were built, or None if the text says all.

    So it covers every file that was read, also one that another file names, and it stays the same
    where a file is only moved or saved again. `own_cells` are the scenario's, if a run uses them.
    """
    if not (names_files(scenario) or _has_rescaled_agents(scenario, own_cells is not None)):
        return None
    names = () if own_cells is None else (own_cells.type_names, sorted(own_cells.state))
    digest = hashlib.sha256(json.dumps([describe(scenario.with_values({}).model), names]).encode())
    for values in jax.tree.leaves(own_cells):
        digest.update(np.asarray(values).tobytes())
    return digest.hexdigest()


def digest_of_all(
    of_arms: Iterable[str | None], functions: Iterable[Callable[[Cells], object]], cells: Cells
) -> str | None:
    """With the user's own measures, as JAX traces them on these `cells`."""
    digests = list(dict.fromkeys(filter(None, of_arms)))
    for function in functions:
        try:
            program = jax.make_jaxpr(function)(cells)
            digests += [str(program), *(np.asarray(a).tobytes().hex() for a in program.consts)]
        except (TypeError, IndexError):  # nothing shows that it is still the same, so it is not
            digests.append(uuid.uuid4().hex)
    if len(digests) < 2:
        return next(iter(digests), None)
    return hashlib.sha256(json.dumps(digests).encode()).hexdigest()


def _has_rescaled_agents(scenario: Scenario, uses_own_cells: bool) -> bool:
    """Whether the first release built other agents from this text, whose runs must not be used."""
    wanted = cells_per_agent(scenario.cells)
    model = scenario.model
    return wanted != 1 and (
        (uses_own_cells and agent_size(scenario.cells) != wanted)
        or any(isinstance(law, PhysiCell) for law in model.potential._parts())
        or any(isinstance(e, Response) and e.signal in SIZE_SIGNALS for e in model.events)
    )
