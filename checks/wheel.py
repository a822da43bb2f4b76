"""Installs the wheels in a folder into a fresh virtual environment, and runs them from outside the checkout."""

import subprocess
import sys
import tempfile
import venv
from pathlib import Path


def main() -> None:
    (wheel,) = Path(sys.argv[1]).resolve().glob("unskew-*.whl")
    with tempfile.TemporaryDirectory() as name:
        venv.create(name, with_pip=True)
        programs = Path(name) / "bin"
        packages = list(wheel.parent.glob("unskew_spark-*.whl"))
        install = [str(programs / "pip"), "install", "--quiet", "--no-index", "--find-links", str(wheel.parent)]
        subprocess.run([*install, wheel, *packages], check=True)
        if packages:
            subprocess.run([programs / "python", "-I", "-m", "unskew", "--version"], cwd=name, check=True)
        command = ["unskew", "demo", "--exit", "--listen", "127.0.0.1:0"]
        demo = subprocess.run(
            command, cwd=name, env={"PATH": str(programs)}, capture_output=True, text=True, check=False
        )
        assert demo.returncode == 0 and "grid" in demo.stdout, demo.stdout + demo.stderr
        size = (programs / "unskew").stat().st_size
    print(f"{wheel.name}: {wheel.stat().st_size / 1e6:.0f} MB, {size / 1e6:.0f} MB installed, and its demo runs")


if __name__ == "__main__":
    main()
