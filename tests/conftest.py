import os

import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
if jax.__version_info__ < (0, 11):
    # Compiling is nearly all of the suite's time. The first flag, gone since, halves it, and the
    # second skips LLVM's passes. XLA's own still run, and newer JAX is tested with its defaults.
    flags = "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=0"
    # The test workers already keep the cores busy.
    os.environ.setdefault("XLA_FLAGS", f"{flags} --xla_cpu_parallel_codegen_split_count=1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
