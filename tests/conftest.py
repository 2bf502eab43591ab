import collections
import gc
import os

import jax
import pytest

# The suite is mostly compilation, a third of which goes to the passes that tidy loops. Set
# XLA_FLAGS, if only to nothing, to test with XLA's own settings.
os.environ.setdefault(
    "XLA_FLAGS",
    "--xla_backend_optimization_level=0 --xla_llvm_disable_expensive_passes=true "
    "--xla_disable_hlo_passes=while-loop-invariant-code-motion,simplify-while-loops",
)
if jax.__version__.startswith("0.10.") and os.environ["XLA_FLAGS"]:
    # That version's older code generator takes half as long.
    os.environ["XLA_FLAGS"] += " --xla_cpu_use_fusion_emitters=false"
# Tracing makes millions of small objects, and these two settings save a tenth of its time.
gc.set_threshold(1_000_000, 50, 100)
jax.config.update("jax_traceback_in_locations_limit", 0)
jax.config.update("jax_num_cpu_devices", 2)
jax.config.update("jax_enable_x64", True)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """Each case compiles a solver, so CI has time for only a third of those in a sweep."""
    seen = collections.Counter()
    for item in items:
        if item.get_closest_marker("sweep"):
            seen[item.function] += 1
            if seen[item.function] % 3 != 1:
                item.add_marker("exhaustive")
        if item.get_closest_marker("exhaustive"):
            item.add_marker("collection")
    # What has been imported stays, so no collection need look through it.
    gc.freeze()


@pytest.fixture(autouse=True, scope="module")
def _release_compiled_programs():
    """Hundreds of live executables exhaust a process's memory maps."""
    yield
    jax.clear_caches()


@pytest.fixture
def compilations():
    events = []

    def listen(name, *_, **__):
        if name.endswith("backend_compile_duration"):
            events.append(name)

    jax.monitoring.register_event_duration_secs_listener(listen)
    yield events
    jax.monitoring.unregister_event_duration_listener(listen)
