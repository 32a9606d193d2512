import re

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import PartitionSpec
from numpy.testing import assert_allclose

from jaxcbm._core.devices.domain import AXIS
from jaxcbm._engine.collective_order import in_order
from jaxcbm._engine.devices import mesh_of


def program(x):
    """A loop, a scan, a branch and a sum, none of which needs another's result."""
    looped = lax.while_loop(lambda y: lax.psum(y.sum(), AXIS) < 100, lambda y: 2 * y, x)
    _, rows = lax.scan(
        lambda c, k: (c + lax.psum(k * c, AXIS), c), x, jnp.arange(3.0), reverse=True
    )
    chosen = lax.cond(x[0] > 0, lambda: lax.all_gather(x, AXIS).prod(0), lambda: x)
    return jnp.stack([looped, *rows, chosen, lax.psum(x**2, AXIS)])


def unordered(compiled):
    """How many loops, branches and collectives of the main function need not wait for the last."""
    before = {}
    seen = set()
    count = 0
    for line in compiled.as_text().split("ENTRY")[1].splitlines()[1:]:
        name, *operands = re.findall(r"%[\w.-]+", line) or [""]
        before[name] = set(operands).union(*(before.get(operand, ()) for operand in operands))
        if re.search(r" (while|conditional|all-reduce|all-gather)\(", line):
            count += bool(seen - before[name])
            seen.add(name)
    return count


def test_collectives_wait_for_each_other_and_give_the_same():
    x = np.arange(1.0, 7.0)
    each = PartitionSpec(AXIS)
    options = {"mesh": mesh_of(jax.devices("cpu")[:2]), "in_specs": each, "out_specs": each}
    free, chained = (
        jax.jit(jax.shard_map(function, **options, check_vma=False)).lower(x).compile()
        for function in (program, lambda x: in_order(program, x))
    )
    assert unordered(free) > 0 and unordered(chained) == 0
    assert_allclose(chained(x), free(x))
