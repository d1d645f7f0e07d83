"""Who may connect, and who may run the pool."""

import hashlib
import hmac

from ebb_proxy.settings import AuthSettings

DEFAULT_USER = "default"


class Users:
    def __init__(self, settings: AuthSettings) -> None:
        users = settings.all_users
        self.open_to_all = not users
        self._digests = {u.name: _digest(u.password.get_secret_value().encode()) for u in users}
        self._admins = {user.name for user in users if user.admin} if users else {DEFAULT_USER}

    def check(self, name: bytes, password: bytes) -> str | None:
        """The user's name, if the password is right."""
        user = name.decode("latin-1")
        if self.open_to_all:
            return user if user == DEFAULT_USER else None
        # Digests have one length, so the time taken says nothing of the password or the user.
        matches = hmac.compare_digest(self._digests.get(user, bytes(32)), _digest(password))
        return user if matches else None

    def exists(self, user: str) -> bool:
        return user == DEFAULT_USER if self.open_to_all else user in self._digests

    def is_admin(self, user: str | None) -> bool:
        return user in self._admins


def _digest(password: bytes) -> bytes:
    return hashlib.sha256(password).digest()
