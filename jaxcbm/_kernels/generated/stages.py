"""Cuts a pair's statements into stages, each of which a CPU runs for many pairs before the next.

A pair's function is one long chain: gather, distance, square root, law, division. A processor looks
only two pairs ahead in such a loop, and so mostly waits for results. In a short stage it overlaps
many. A GPU hides that wait with other threads, and runs the stages of one pair in a row.
"""

from collections.abc import Mapping

from .statements import Statement, name_of

# In a processor's cycles, roughly.
STAGE_LATENCY = 45
USUAL_LATENCY = 3
LATENCIES = {"EACH(sqrt": 20, "EACH(fabs": 1, "EACH(rint": 3, "EACH(": 40, "/": 13, "gathered": 12}
GATHER_LATENCY = 12
PARAMETERS = "const Arguments& a, const Cell& own, const Cell& other, flag empty"


def in_stages(statements: Mapping[int, Statement], updates: Mapping[str, int]) -> list[str]:
    """The text of `Carried`, of the stages, and of EVERY_STAGE, as sum.h takes them.

    `updates` names the statement that gives each of the sums its new value.
    """
    stage_of = _stages(statements)
    last = max(stage_of.values(), default=0)
    # A sum is read and written in the same stage.
    for number, statement in statements.items():
        if statement.form.startswith("sums.") or any(
            stage_of.get(operand) == last + 1 for operand in statement.operands
        ):
            stage_of[number] = last + 1
    stage_of = {number: min(stage, last) for number, stage in stage_of.items()}

    carried: set[int] = set()
    bodies = []
    for stage in sorted(set(stage_of.values()), reverse=True):
        own = {number for number in stage_of if stage_of[number] == stage}
        computed = _with_invariants(own, statements, stage_of)
        read = {operand for n in computed for operand in statements[n].operands} - computed
        body = [
            f"const {statements[n].type} {name_of(n)} = carried.{name_of(n)};" for n in sorted(read)
        ]
        body += [statements[n].line(n) for n in sorted(computed)]
        body += [f"carried.{name_of(n)} = {name_of(n)};" for n in sorted(own & carried)]
        body += [f"sums.{name} = {name_of(n)};" for name, n in updates.items() if n in own]
        carried |= read
        bodies.append(body)

    fields = (f"{statements[n].type} {name_of(n)};" for n in sorted(carried))
    lines = [f"struct Carried {{ {' '.join(fields)} }};"]
    for k, body in enumerate(reversed(bodies)):
        lines += [
            f"INLINE void stage{k}({PARAMETERS}, Carried& carried, Sums& sums) {{",
            *body,
            "}",
        ]
    calls = " ".join(f"act(stage{k})" for k in range(len(bodies)))
    return [*lines, f"#define EVERY_STAGE(act) {calls}"]


def _stages(statements: Mapping[int, Statement]) -> dict[int, int]:
    """For the statements that differ from pair to pair, by when their operands are ready."""
    ready: dict[int, int] = {}
    stage_of = {}
    for number, (_, form, operands) in statements.items():
        waits = [ready[operand] for operand in operands if operand in ready]
        if waits:
            latency = next((n for key, n in LATENCIES.items() if key in form), USUAL_LATENCY)
        elif form == "empty" or "other." in form:
            latency = GATHER_LATENCY
        else:
            continue
        start = max(waits, default=0)
        ready[number] = start + latency
        stage_of[number] = start // STAGE_LATENCY
    return stage_of


def _with_invariants(
    own: set[int], statements: Mapping[int, Statement], stage_of: Mapping[int, int]
) -> set[int]:
    """A stage repeats what is the same for a whole row, and the compiler hoists that."""
    computed = set(own)
    for number in reversed(list(statements)):
        if number in computed:
            computed.update(n for n in statements[number].operands if n not in stage_of)
    return computed
