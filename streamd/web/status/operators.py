"""Who may press the page's buttons: the file that `htpasswd -B` writes, and the logins to it."""

import asyncio
import math
import re
import secrets
import time
from dataclasses import dataclass
from pathlib import Path

import bcrypt

from streamd.core.encodings import read_at_most
from streamd.core.errors import UserError

LOGIN_SECONDS = 12 * 3600
_ENTRY = re.compile(r"([^:]+):(\$2[aby]\$(?:0[4-9]|1[0-7])\$[./A-Za-z0-9]{53})(?::.*)?")
_PASSWORD_BYTES = 72
"""bcrypt reads no more than this, and `htpasswd` drops the rest."""
_PAUSE = 1.0
"""Passwords are checked one at a time, and a wrong one holds up the next for so many seconds."""
_FREE_FAILURES, _LONGEST_WAIT = 2, 300.0
_MOST_WAITING, _MOST_KEPT = 8, 4096


class TooSoon(UserError):
    def __init__(self, seconds: float) -> None:
        self.seconds = math.ceil(seconds)
        super().__init__(f"Too many logins have failed. Try again in {self.seconds} s.")


@dataclass(frozen=True)
class Login:
    user: str
    digest: bytes
    """It ends when the file no longer has this hash for the user."""
    token: str
    """Every form carries it, and another site cannot read it."""
    expires: float


def read_operators(path: Path) -> dict[str, bytes]:
    """Return each user's hash. No line is quoted in an error, as it may hold a password."""
    place = f"http.operators_file: {path}"
    try:
        lines = read_at_most(path, 2**20).decode("utf-8-sig", errors="replace").splitlines()
    except OSError as error:
        raise UserError(f"{place}: {error.strerror}") from None
    operators: dict[str, bytes] = {}
    for number, line in enumerate(map(str.strip, lines), 1):
        if entry := _ENTRY.fullmatch(line) if not line.startswith("#") else None:
            operators.setdefault(entry[1], entry[2].encode())
        elif line and not line.startswith("#"):
            raise UserError(f"{place}:{number}: expected a user and a hash from htpasswd -B")
    return operators


class Operators:
    """The file is read at each use, so an edit needs no reload. A restart ends every login."""

    def __init__(self, path: Path) -> None:
        self._path = path
        self._logins: dict[str, Login] = {}
        self._failures: dict[tuple[str, str], tuple[int, float]] = {}
        """For an address and a user, these are the failures in a row and the end of the wait."""
        self._turn, self._waiting = asyncio.Lock(), 0

    def login_of(self, cookie: str) -> Login | None:
        login = self._logins.get(cookie)
        if login is None or time.monotonic() > login.expires:
            return None
        try:
            return login if read_operators(self._path).get(login.user) == login.digest else None
        except UserError:
            return None

    def log_out(self, cookie: str) -> None:
        self._logins.pop(cookie, None)

    async def log_in(self, address: str, user: str, password: str) -> str | None:
        """Return a new login's cookie, or None. Raises UserError if no password can be checked."""
        key = (address, user[:256])
        self._check_wait(key)
        if self._waiting >= _MOST_WAITING:
            raise TooSoon(_MOST_WAITING * _PAUSE)
        self._waiting += 1
        try:
            async with self._turn:
                self._check_wait(key)
                digest = await asyncio.to_thread(_verified, self._path, user, password)
                failures = self._failures.pop(key, (0, 0.0))[0] + 1
                if digest is None:
                    extra = min(failures - _FREE_FAILURES, 16)
                    wait = min(5 * 2.0 ** (extra - 1), _LONGEST_WAIT) if extra > 0 else 0.0
                    self._failures[key] = (failures, time.monotonic() + wait)
                    if len(self._failures) > _MOST_KEPT:
                        del self._failures[next(iter(self._failures))]
                    await asyncio.sleep(_PAUSE)
                    return None
        finally:
            self._waiting -= 1
        cookie, token = secrets.token_urlsafe(), secrets.token_urlsafe()
        self._logins[cookie] = Login(user, digest, token, time.monotonic() + LOGIN_SECONDS)
        if len(self._logins) > _MOST_KEPT:
            del self._logins[next(iter(self._logins))]
        return cookie

    def _check_wait(self, key: tuple[str, str]) -> None:
        if (left := self._failures.get(key, (0, 0.0))[1] - time.monotonic()) > 0:
            raise TooSoon(left)


def _verified(path: Path, user: str, password: str) -> bytes | None:
    """Return the user's hash if the password is right. An unknown user takes as long to refuse."""
    operators = read_operators(path)
    digest = operators.get(user) or next(iter(operators.values()), b"")
    try:
        is_right = bcrypt.checkpw(password.encode(errors="replace")[:_PASSWORD_BYTES], digest)
    except ValueError:
        return None
    return digest if is_right and user in operators else None
