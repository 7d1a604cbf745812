import jax
import matplotlib
import pytest

jax.config.update("jax_enable_x64", True)
jax.config.update("jax_num_cpu_devices", 4)
# Compiling is nearly all of the suite's time, and its systems are too small to need fast code.
jax.config.update("jax_disable_most_optimizations", True)
matplotlib.use("Agg")


@pytest.fixture(autouse=True, scope="module")
def _release_programs():
    """Each compiled program holds memory maps, of which a process has a limited number."""
    yield
    jax.clear_caches()
