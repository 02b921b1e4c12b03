"""Print the path of the newest Python on the PATH or under pyenv."""

import os
import re
import subprocess
import sys
from pathlib import Path


def version(python: Path) -> list[int]:
    """Empty if it does not run, as with a pyenv shim of a version that is not selected."""
    printed = subprocess.run([python, "--version"], capture_output=True, text=True).stdout
    return [int(number) for number in re.findall(r"\d+", printed)[:3]]


if __name__ == "__main__":
    pyenv = Path(os.environ.get("PYENV_ROOT", Path.home() / ".pyenv"))
    folders = [*map(Path, os.get_exec_path()), *pyenv.glob("versions/*/bin")]
    found = [path for folder in folders for path in folder.glob("python3.[1-9][0-9]")]
    print(max([Path(sys.executable), *found], key=version))
