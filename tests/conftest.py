import os

# Test processes run side by side, and threaded BLAS only slows small matrices down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
