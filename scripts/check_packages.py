"""Installs esoc-jax in every supported way, and runs the main job from elsewhere.

    python scripts/check_packages.py

Checks the last commit, on Linux, with a fresh environment for each check. Needs git, a
C++ compiler, and Pythons 3.11 and 3.13 that uv can find.
"""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
OLDEST_JAX = "jax==0.10.2"
QUIET_IMPORT = """
import jax
settings = dict(jax.config.values)
import esoc_jax
assert all(jax.config.values[name] == value for name, value in settings.items())
jax.config.update("jax_num_cpu_devices", 2)  # raises if a backend has started
"""
BREAK_KERNEL = """
import esoc_jax, pathlib
(library,) = pathlib.Path(esoc_jax.__file__).parent.rglob("*.so")
library.unlink()  # uv links it to its cache
library.write_text("not a library")
"""


class Workshop:
    def __init__(self, folder: Path) -> None:
        self.folder, self.count = folder, 0
        self.run(sys.executable, "-m", "venv", "tools")
        self.tools = folder / "tools" / "bin"
        self.run(self.tools / "pip", "install", "uv", "auditwheel")

    def run(self, *command: object, **variables: str) -> str:
        result = subprocess.run(
            list(map(str, command)),
            cwd=self.folder,
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        if result.returncode:
            sys.exit(f"FAILED: {command}\n{result.stdout}{result.stderr}")
        return result.stdout + result.stderr

    def install(
        self, installer: str, version: str, *requirements: object, **variables: str
    ) -> Path:
        self.count += 1
        python, uv = (
            self.folder / f"env{self.count}" / "bin" / "python",
            self.tools / "uv",
        )
        self.run(uv, "venv", "--seed", "--python", version, python.parent.parent)
        if installer == "uv":
            self.run(uv, "pip", "install", "--python", python, *requirements, **variables)
        else:
            self.run(python, "-m", "pip", "install", *requirements, **variables)
        return python

    def expect(self, label: str, python: Path, *phrases: str) -> None:
        self.run(python, "-c", QUIET_IMPORT)
        output = self.run(python, "-m", "esoc_jax")
        if missing := [phrase for phrase in phrases if phrase not in output]:
            sys.exit(f"FAILED: {label} did not say {missing}:\n{output}")
        print(f"ok: {label}", flush=True)


def check(shop: Workshop) -> None:
    shop.run("git", "clone", ROOT, "source")
    shop.run(shop.tools / "uv", "build", "--python", "3.11", "--out-dir", "dist", "source")
    (wheel,), (sdist,) = (
        shop.folder.glob("dist/*.whl"),
        shop.folder.glob("dist/*.tar.gz"),
    )
    output = shop.run(shop.tools / "auditwheel", "show", "--json", wheel)
    audit = json.JSONDecoder().raw_decode(output, output.index("{"))[0]
    if audit["external_libs"] or "manylinux" not in audit["overall_tag"]:
        sys.exit(f"FAILED: the wheel needs more than the system's libraries:\n{output}")
    print(f"ok: auditwheel finds the wheel fit for {audit['overall_tag']}")

    sources = {
        "wheel": wheel,
        "sdist": sdist,
        "git URL": f"git+file://{shop.folder}/source",
    }
    for name, source in sources.items():
        for installer, version, jax in (
            ("pip", "3.11", OLDEST_JAX),
            ("uv", "3.13", "jax"),
        ):
            python = shop.install(installer, version, source, jax)
            label = f"{name} with {installer}, Python {version}, {jax}"
            shop.expect(label, python, "implementation: native")

    shop.run(python, "-c", BREAK_KERNEL)
    shop.expect(
        "a broken kernel",
        python,
        "implementation: xla",
        "failed to load (",
        "too short",
    )
    # Without the cache, which would hold the wheel built above.
    python = shop.install("pip", "3.11", "--no-cache-dir", sdist, CXX="/no/compiler")
    shop.expect("no compiler", python, "implementation: xla", "install a C++17 compiler")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        check(Workshop(Path(folder)))
