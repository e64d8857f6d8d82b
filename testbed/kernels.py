"""Compile the bounds' kernels once, which each test process would otherwise do for itself."""

import sys

from streamd.estimators.bounds.self_test import kernel_failure
from streamd.models.network.bounds.self_test import gives_right_answers

if __name__ == "__main__":
    sys.exit(kernel_failure([gives_right_answers]))
