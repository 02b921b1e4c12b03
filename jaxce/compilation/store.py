"""A folder of named entries that several processes may share, with checksums and a size limit."""

import contextlib
import hashlib
import os
import secrets
from pathlib import Path

MOST_BYTES = 2**29
# JAX gives its own entries this ending too, so any that it left here count towards the limit.
ENDING = "-cache"
CHECKSUM_BYTES = hashlib.sha256().digest_size


class Store:
    """Bytes by name. An entry that is damaged or cannot be written is simply absent.

    Raises:
        OSError: If the folder cannot be made, or if other users may write to it. Its entries are
            code that will run.
    """

    def __init__(self, folder: Path, most_bytes: int = MOST_BYTES) -> None:
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        status = folder.stat()
        if os.name == "posix" and (status.st_uid != os.getuid() or status.st_mode & 0o022):
            raise PermissionError(f"Other users may write to {folder}.")
        self.folder, self.most_bytes = folder, most_bytes

    def get(self, name: str) -> bytes | None:
        """Return what was stored under this name, if it is intact."""
        path = self.folder / (name + ENDING)
        try:
            whole = path.read_bytes()
        except OSError:
            return None
        content = whole[CHECKSUM_BYTES:]
        if whole[:CHECKSUM_BYTES] != checksum(name, content):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)  # The entries that were used longest ago are the first to go.
        return content

    def put(self, name: str, content: bytes) -> None:
        """Store or replace an entry in one step, so that no reader sees a part of it."""
        # With the same ending, what a killed process leaves behind is removed in its turn.
        partial = self.folder / f"partial-{secrets.token_hex(8)}{ENDING}"
        try:
            partial.touch(0o600)
            partial.write_bytes(checksum(name, content) + content)
            partial.replace(self.folder / (name + ENDING))
            self._remove_oldest()
        except OSError:
            with contextlib.suppress(OSError):
                partial.unlink()

    def _remove_oldest(self) -> None:
        entries = []
        for path in self.folder.glob(f"*{ENDING}"):
            with contextlib.suppress(OSError):  # Another process may have removed it.
                status = path.stat()
                entries.append((status.st_mtime_ns, status.st_size, path))
        total = 0
        for _, size, path in sorted(entries, reverse=True):
            total += size
            if total > self.most_bytes:
                with contextlib.suppress(OSError):
                    path.unlink()


def checksum(name: str, content: bytes) -> bytes:
    """Hash the name as well, so that a whole entry under the wrong name counts as damaged."""
    digest = hashlib.sha256(name.encode() + b"\0")
    digest.update(content)
    return digest.digest()
