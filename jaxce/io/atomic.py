"""Write files whole or not at all."""

import os
import secrets
import shutil
import tempfile
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path


def check_target(path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
    """Raise an OSError now if a file of any kind could not be written at ``path`` later."""
    target = _resolve(path)
    if target.exists():
        if not target.is_file():
            raise OSError(f"Cannot write {path}: it is a folder or a device, not a file.")
        check_replaceable(target, path, overwrite)
    check_folder(target.parent, path)


def check_replaceable(target: Path, path: str | os.PathLike[str], overwrite: bool) -> None:
    """Raise an OSError unless the ``target`` that exists at ``path`` may be replaced."""
    if not overwrite:
        raise FileExistsError(f"{path} exists; pass --overwrite to replace it.")
    if not os.access(target, os.W_OK):
        raise PermissionError(f"Cannot write {path}: it is read-only.")


def check_folder(folder: Path, path: str | os.PathLike[str]) -> None:
    """Raise an OSError unless ``path`` can be made in this folder."""
    if not folder.is_dir():
        raise FileNotFoundError(f"Cannot write {path}: there is no folder {folder}.")
    try:
        tempfile.TemporaryFile(dir=folder).close()
    except OSError as error:
        raise type(error)(f"Cannot write {path}: {error.strerror}.") from None


@contextmanager
def new_folders(folders: Iterable[Path]) -> Iterator[None]:
    """Make those of these folders that are absent, and remove them again if they stay empty."""
    made = []
    try:
        for folder in folders:
            if not folder.is_dir():
                if folder.exists():
                    raise OSError(f"Cannot write {folder}: it is a file, not a folder.")
                check_folder(folder.absolute().parent, folder)
                folder.mkdir()
                made.append(folder)
        yield
    finally:
        for folder in reversed(made):
            if not any(folder.iterdir()):
                folder.rmdir()


@contextmanager
def atomic_path(path: str | os.PathLike[str], *, overwrite: bool = False) -> Iterator[Path]:
    """Give a temporary path with the same ending, which becomes ``path`` if all goes well.

    On any exception, Ctrl-C included, the temporary file is removed and ``path`` is untouched.

    Example:
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     with atomic_path(Path(folder, "note.txt")) as temporary:
        ...         _ = temporary.write_text("whole")
        ...     os.listdir(folder)
        ['note.txt']
    """
    check_target(path, overwrite=overwrite)
    target = _resolve(path)
    temporary = target.with_name(f".partial-{secrets.token_hex(6)}{Path(path).suffix}")
    try:
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if target.exists():
            check_target(path, overwrite=overwrite)  # it may have appeared in the meantime
            shutil.copymode(target, temporary)
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)


def _resolve(path: str | os.PathLike[str]) -> Path:
    return Path(path).expanduser().resolve()
