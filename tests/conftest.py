import os

# Tests run side by side, one a core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
