import pytest

from streamd.models import KINDS
from tests.support import echo


@pytest.fixture
def echo_kind(monkeypatch):
    monkeypatch.setitem(KINDS, "echo", echo.KIND)
