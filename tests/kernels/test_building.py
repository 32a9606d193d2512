"""The cache of built kernels, and the way from XLA's call to a GPU's driver."""

import ctypes
import os
import platform
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from known import CUBIC, ROOT, cubic_force, python

import jaxcbm as cbm
from jaxcbm._kernels.generated import building, custom_call, launch

SCRIPT = """if True:
    import warnings, jaxcbm as cbm
    warnings.simplefilter("error", cbm.SimulationWarning)
    pair = cbm.Cells([[0.0], [0.5]])
    print(cbm.force(cbm.Model(cbm.potentials.Linear(mu=2.0)), pair).tolist())
"""


def pushes_apart(cache, **more):
    settings = {"JAX_COMPILATION_CACHE_DIR": "", "XDG_CACHE_HOME": str(cache)}
    settings |= {"JAX_PLATFORMS": "cpu", "JAXCBM_KERNELS": "auto"}
    done = python("-c", SCRIPT, env=os.environ | settings | more, cwd=ROOT)
    assert done.stdout == "[[-1.0], [1.0]]\n", done.stderr


@pytest.mark.thorough
def test_processes_that_start_together_share_a_cache_and_mend_a_damaged_one(tmp_path):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(pushes_apart, [tmp_path] * 4))
    folder = tmp_path / "jaxcbm/kernels"
    files = list(folder.glob("*/*"))
    assert len(files) == 3 and folder.stat().st_mode & 0o077 == 0  # the handler, a search, a sum
    whole = {path: (path.read_bytes(), path.stat().st_mtime_ns) for path in files}
    files[0].write_bytes(whole[files[0]][0][:1000])
    pushes_apart(tmp_path)
    assert files[0].read_bytes() == whole[files[0]][0]
    assert all(path.stat().st_mtime_ns == whole[path][1] for path in files[1:])


@pytest.mark.thorough
def test_a_cache_that_cannot_be_made_stops_no_run(tmp_path):
    (tmp_path / "file").touch()
    pushes_apart(tmp_path / "file")


@pytest.mark.thorough
@pytest.mark.skipif(platform.machine() != "x86_64", reason="the flag is for x86")
def test_another_processor_gets_kernels_of_its_own_from_the_same_cache(tmp_path):
    pushes_apart(tmp_path)
    pushes_apart(tmp_path, CXX="c++ -mno-sse4.2")  # which also leaves out all of AVX
    assert len(list(tmp_path.glob("jaxcbm/kernels/*/*"))) == 6


# CUDA's own words, for a C++ compiler. A "launch" runs the blocks and threads backwards.
AS_IF_CUDA = """
#include <math.h>
#define __CUDACC__
#define __device__
#define __global__
#define __forceinline__ inline
struct Index { unsigned x; };
static thread_local Index blockIdx, blockDim, threadIdx;
inline int atomicAdd(int* counter, int amount) { return (*counter += amount) - amount; }
inline int __ffs(unsigned bits) { return __builtin_ffs(bits); }
"""
AS_IF_DRIVER = """
extern "C" int launch_kernel(void (*kernel)(Call, int), unsigned blocks, unsigned, unsigned,
                             unsigned threads, unsigned, unsigned, unsigned, void*, void** given) {
  blockDim.x = threads;
  for (blockIdx.x = blocks; blockIdx.x-- > 0;) {
    for (threadIdx.x = threads; threadIdx.x-- > 0;) kernel(*(Call*)given[0], *(int*)given[1]);
  }
  return 0;
}
"""


def test_the_gpus_own_entry_points_give_the_forces_whichever_thread_comes_first(monkeypatch):
    """All of a GPU's text and launches is used, but for the stream, of which a CPU has none."""
    asking = "if (XLA_FFI_Error* error = frame->api->XLA_FFI_Stream_Get(&stream)) return error;"
    assert asking in launch.text("handler.cpp")
    handler = building.library(launch.text("handler.cpp").replace(asking, ""))
    jax.ffi.register_ffi_target("as_if_cuda", jax.ffi.pycapsule(handler.jaxcbm_handler), "cpu")
    numbers = []

    def built(source, architecture, names):
        library = building.library(AS_IF_CUDA + source + AS_IF_DRIVER)
        phases = [ctypes.cast(getattr(library, name), ctypes.c_void_p) for name in names]
        listed = (ctypes.c_void_p * len(phases))(*phases)
        numbers.append(len(numbers))
        handler.jaxcbm_register(
            ctypes.c_int64(numbers[-1]), library.launch_kernel, listed, len(phases)
        )
        return numbers[-1]

    def velocities(x):
        run = cbm.simulate(CUBIC, cbm.Cells(x), 0.001, cbm.Euler(0.001), capacity=640)
        return (run.final.positions - x) / 0.001

    monkeypatch.setenv("JAXCBM_KERNELS", "generated,gpu")
    x = np.stack([cbm.lattices.ball(600, spacing=0.9, jitter=0.1, seed=k) for k in range(3)])
    with jax.default_device(jax.devices("cpu")[0]):
        in_order = jax.vmap(velocities)(x)
        jax.clear_caches()
        monkeypatch.setattr(custom_call, "TARGET", "as_if_cuda")
        monkeypatch.setattr(launch, "_built", built)
        backwards = jax.vmap(velocities)(x)
    jax.clear_caches()
    assert len(numbers) >= 2
    np.testing.assert_array_equal(backwards, in_order)
    np.testing.assert_allclose(backwards, list(map(cubic_force, x)), atol=1e-10)
