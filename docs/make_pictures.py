"""Make the manual's pictures anew: the demo's figure, and those that the tutorial's code saves."""

import contextlib
import re
import subprocess
import sys
import tempfile
from pathlib import Path

import matplotlib

IMAGES = Path(__file__).resolve().parent / "images"

if __name__ == "__main__":
    matplotlib.use("Agg")
    with tempfile.TemporaryDirectory() as folder:
        files = ["-o", f"{folder}/demo.nc", "--plot", str(IMAGES / "demo.png"), "--overwrite"]
        subprocess.run([sys.executable, "-m", "jaxce", "demo", *files], check=True)
    tutorial = IMAGES.with_name("tutorial.md").read_text()
    with contextlib.chdir(IMAGES):
        exec(
            "\n".join(re.findall(r"^```python\n(.*?)^```", tutorial, re.DOTALL | re.MULTILINE)), {}
        )
