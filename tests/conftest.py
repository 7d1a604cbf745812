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
    os.environ.setdefault("XLA_FLAGS", flags)
matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
