"""Makes several runs at a time, and shows how many are done."""

import contextvars
import functools
import sys
import threading
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor

from tqdm import tqdm

from .._engine.compiling import with_present_settings
from .._engine.devices import single_domain, usable_cores

SHARED_UP_TO = 65536  # the most slots for parallel runs. A larger run uses all cores by itself
BATCH = 16  # runs side by side on a GPU. Each other number would compile anew
QUIET_INTERVAL = 30  # seconds between two lines of progress, where there is no terminal


def threads_for(slots: int) -> int:
    return usable_cores() if single_domain().kernels.on_host and slots <= SHARED_UP_TO else 1


class Workers:
    """`cancelled` is set by Ctrl-C, which only the main thread sees."""

    def __init__(self) -> None:
        self.cancelled = threading.Event()
        self._compiled: set[Hashable] = set()

    def do(self, kind: Hashable, tasks: Sequence[Callable[[], None]], threads: int) -> None:
        """Tasks of one `kind` share their compiled code. With None it is there already."""
        # Two threads would each compile the same code.
        if tasks and kind is not None and kind not in self._compiled:
            tasks[0]()
            tasks = tasks[1:]
            self._compiled.add(kind)
        pool = ThreadPoolExecutor(threads)
        try:
            # The context tells a thread whether stored work is being continued.
            run = (functools.partial(contextvars.copy_context().run, task) for task in tasks)
            for future in [pool.submit(with_present_settings(task)) for task in run]:
                future.result()
        except KeyboardInterrupt:
            self.cancelled.set()
            raise
        finally:
            pool.shutdown(cancel_futures=True)


def progress_bar(shown: bool, total: int | None = None) -> tqdm:
    has_terminal = sys.stderr.isatty() or "ipykernel" in sys.modules
    text = (
        "{n} of {total} runs in {elapsed}, {remaining} left" if total else "{n} runs in {elapsed}"
    )
    return tqdm(
        total=total,
        bar_format="{desc}: " + text + "{postfix}" + ("" if has_terminal else "\n"),
        desc="compiling",
        disable=not shown,
        mininterval=0.1 if has_terminal else QUIET_INTERVAL,
        miniters=1,
    )
