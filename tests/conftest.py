import gc
import os
from pathlib import Path

import jaxlib.version
import pytest
from hypothesis import settings

# Compiling is most of the suite's time. The environment carries this to subprocesses and notebooks.
os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
if jaxlib.version.__version__.startswith("0.10."):
    os.environ["XLA_FLAGS"] = "--xla_cpu_use_fusion_emitters=false"
# Workers, subprocesses and later runs share what has been compiled. Its key is the program itself.
os.environ.setdefault("JAX_COMPILATION_CACHE_DIR", str(Path.home() / ".cache/jaxcbm-tests"))
WORTH_KEEPING = 0.1  # seconds of compiling
os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = str(WORTH_KEEPING)
os.environ["JAX_TRACEBACK_IN_LOCATIONS_LIMIT"] = "0"
gc.set_threshold(100_000)
os.environ |= {"MPLBACKEND": "Agg", "JAX_PLATFORMS": "cpu"}
if os.environ.get("JAXCBM_TEST_DEVICE") == "gpu":
    # Workers and their subprocesses share the card. Split runs still use the CPU's four devices.
    os.environ |= {"JAX_PLATFORMS": "cuda,cpu", "XLA_PYTHON_CLIENT_PREALLOCATE": "false"}

import jax  # noqa: E402

from jaxcbm._cli.main import main  # noqa: E402
from jaxcbm._core.checks import warn_once  # noqa: E402
from jaxcbm._engine.code_space import share_used  # noqa: E402

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_disable_most_optimizations", True)
jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
jax.config.update("jax_persistent_cache_min_compile_time_secs", WORTH_KEEPING)
settings.register_profile("quick", max_examples=15, derandomize=True, deadline=None, database=None)
settings.load_profile("quick")


def pytest_collection_modifyitems(items):
    """The slowest files start first, so that no worker is left alone with one at the end."""
    slowest = (
        "gradients",
        "gradient_warnings",
        "notebooks",
        "docs",
        "extending",
        "biology",
        "signalling_together",
        "substances",
        "devices",
        "solvers",
        "divisions",
        "multirate",
    )
    rank = {f"test_{name}": k for k, name in enumerate(slowest)}
    items.sort(key=lambda item: rank.get(item.path.stem, len(rank)))


@pytest.fixture(autouse=True, scope="module")
def room_for_code():
    """Each compiled loop takes hundreds of memory maps, and one file of tests up to 30,000.

    XLA crashes at the 65,530 that Linux allows.
    """
    if share_used() > 0.3:
        jax.clear_caches()
        gc.collect()


@pytest.fixture
def first_warning():
    """Lets the test see warnings that a process gives only once."""
    warn_once.cache_clear()
    yield
    warn_once.cache_clear()


@pytest.fixture
def optimized():
    """For the few tests that run longer than they compile."""
    jax.config.update("jax_disable_most_optimizations", False)
    yield
    jax.config.update("jax_disable_most_optimizations", True)


@pytest.fixture
def compilations():
    """The names of what has been lowered for compilation so far in the test."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield names
    jax.monitoring.unregister_event_duration_listener(listen)


@pytest.fixture
def jaxcbm(tmp_path, monkeypatch, capsys):
    """Runs a command in an empty folder, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def command(line, code=0):
        assert main(line.split()) == code
        output = capsys.readouterr()
        return output.err if code else output.out

    yield command
    jax.config.update("jax_persistent_cache_min_compile_time_secs", WORTH_KEEPING)
