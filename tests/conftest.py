import os

import pytest

from testbed.environment import IS_CI, NO_DATA

# Test processes run side by side, and threaded BLAS only slows small matrices down.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport():
    """CI installs all that tests need, so there only absent public data excuses a skip."""
    report = yield
    # pytest reports an expected failure as a skip too.
    is_skipped = report.skipped and not hasattr(report, "wasxfail")
    if IS_CI and is_skipped and NO_DATA not in str(report.longrepr):
        report.outcome, report.longrepr = "failed", f"skipped under CI=true: {report.longrepr}"
    return report
