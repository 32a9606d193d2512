import numpy as np
import pytest

from jaxcbm._cli import known_answers, selftest
from jaxcbm._cli.main import main


def test_a_wrong_force_or_a_nan_fails_the_selftest(monkeypatch, capsys):
    force = known_answers.force
    monkeypatch.setattr(known_answers, "force", lambda *given: (1 + 1e-9) * force(*given))
    checks = [known_answers.forces(), known_answers.Check("Broken", np.nan, 1.0)]
    monkeypatch.setattr(selftest, "all_checks", lambda devices: checks)
    assert main(["selftest", "--cells", "0"]) == 1
    shown = capsys.readouterr().out
    assert shown.count("| FAILED |") == 2 and "passed" not in shown and "Again" not in shown


@pytest.mark.thorough
def test_this_machine_passes_and_is_timed(jaxcbm, monkeypatch, optimized):
    monkeypatch.setattr(selftest, "MEMBERS", 4)
    rows = [line.split(" | ") for line in jaxcbm("selftest --cells 200").splitlines()]
    assert sum(row[-1] == "ok |" for row in rows) == 6
    assert sum("cycle" in row[0] and len(row) == 5 and float(row[3]) > 0 for row in rows) == 4
