from ._engine.driver import Observer
from ._engine.execution import execute
from ._engine.setup import Options, prepare


def simulate(model, cells, t_end, solver=None, save_at=(), seed=0, *, capacity=None, **kw):
    return execute(
        *prepare(model, cells, Options(t_end, solver, save_at, seed, **kw)),
        cells.type_names,
        capacity,
        Observer(),
    )
