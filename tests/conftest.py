import gc
import os

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_traceback_in_locations_limit", 0)  # a twentieth of the time
# Newer JAX is tested with the flags that users have, and so is any with USER_FLAGS=1.
COMPILES_QUICKLY = jax.__version_info__ < (0, 11) and "USER_FLAGS" not in os.environ
if COMPILES_QUICKLY:
    # Compiling is most of the suite's time. The first flag, gone since, halves it; and the test
    # workers already keep the cores busy.
    flags = "--xla_cpu_use_fusion_emitters=false --xla_cpu_parallel_codegen_split_count=1"
    os.environ.setdefault("XLA_FLAGS", flags)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
matplotlib.use("Agg")
gc.set_threshold(100_000)  # tracing makes many objects, and few cycles


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        quick = item.get_closest_marker("slow_except")
        if quick and item.callspec.id not in quick.args:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(autouse=True)
def _skip_llvm_passes(request):
    """XLA's own passes still run."""
    if COMPILES_QUICKLY:
        skip = not request.node.get_closest_marker("optimised")
        jax.config.update("jax_disable_most_optimizations", skip)


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
