"""How a long command ends: with its time and files, or with the way to continue it."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

T = TypeVar("T")


def resumable(out: Path, start: Callable[[], T]) -> T:
    try:
        return start()
    except KeyboardInterrupt as interrupt:
        interrupt.add_note(f"Continue with: jaxcbm resume {out}")
        raise


def say_done(started: float, files: str, out: Path) -> None:
    print(f"\nwall time    {time.perf_counter() - started:.0f} s, compilation included")
    print(f"wrote        {files} in {out}")
