import numpy as np
import pytest

from experiments.signalling import run, touching_senders, without_chemotaxis

pytestmark = pytest.mark.thorough


def test_cells_high_in_delta_end_up_apart(optimized):
    final = run("delta-notch", t_end=40.0, save_at=()).final
    touching, shuffled = touching_senders(final)
    assert 0.2 < np.mean(final["delta"] > 0.5) < 0.4 and touching < shuffled / 10


def test_the_crypt_renews_itself_at_a_steady_count(optimized):
    sol = run("crypt")
    counts = np.array([len(frame) for frame in sol.frames])[sol.ts >= 100]
    assert np.ptp(counts) < 0.15 * counts.mean() and sol.stats.deaths > 3 * counts.mean()
    assert abs(counts[:10].mean() / counts[10:].mean() - 1) < 0.03


def test_chemotaxis_raises_the_kills(optimized):
    options = {"t_end": 12.0, "save_at": ()}
    kills = run("immune", **options).stats.deaths
    assert kills > 3 * without_chemotaxis(**options).stats.deaths > 0
