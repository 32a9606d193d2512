"""Keeps compiled code within the number of memory maps that Linux allows a process.

XLA maps each kernel by itself, so a loop takes thousands of maps and JAX never lets go of them. At
the limit the process crashes without a word, which a dozen gradients of growing tissues can reach.
"""

import gc
import time
from pathlib import Path

import jax

MAPS = Path("/proc/self/maps")
LIMIT = Path("/proc/sys/vm/max_map_count")
FULL = 0.75  # of the limit. The rest is for the programs that are compiled before the next look
PATIENCE = 10  # seconds between looks while no loop is compiled; a user's own code takes maps too


class CodeSpace:
    grown = False  # whether a loop has been traced since the last look
    clearings = 0
    _last_look = 0.0

    def make_room(self) -> None:
        """Forgets all compiled code if it is near the limit. What is needed is compiled again."""
        if not self.grown and time.monotonic() < self._last_look + PATIENCE:
            return
        self.grown = False
        self._last_look = time.monotonic()
        if share_used() > FULL:
            jax.clear_caches()
            gc.collect()
            self.clearings += 1


def share_used() -> float:
    try:
        return MAPS.read_bytes().count(b"\n") / int(LIMIT.read_text())
    except OSError:  # not Linux
        return 0


code_space = CodeSpace()
