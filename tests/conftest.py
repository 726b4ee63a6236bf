import gc
import os
import signal

from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    derandomize=True,
    deadline=None,
    max_examples=40,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("quick")

# Compiling leaves a great many objects, and each collection would go through them again.
gc.set_threshold(50_000, 20, 100)

# A background job starts with Ctrl-C ignored, and a test that waits for it would never end.
signal.signal(signal.SIGINT, signal.default_int_handler)

os.environ["MPLBACKEND"] = "agg"
# Idle threads of BLAS would spin, and take the cores from the other workers.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")
