"""Installs esoc-jax in every supported way, and runs the main job from elsewhere.

    python scripts/check_packages.py

Checks the last commit, on Linux, with a fresh environment for each check. Needs git, a
C++ compiler, and Pythons 3.11 and 3.13 to 3.15 that uv can find.
"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
COMBINATIONS = (("pip", "3.11", "jax==0.10.2"), ("uv", "3.13", "jax"))
# It passes CMake's checks, and fails on the kernel, as GCC 8 does.
FAILING_COMPILER = """#!/bin/sh
case "$*" in *kernel.cc*) exit 1 ;; esac
exec c++ "$@"
"""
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
        self.run(self.tools / "pip", "install", "uv", "auditwheel", "patchelf")

    def run(self, *command: object, fails: bool = False, **variables: str) -> str:
        result = subprocess.run(
            list(map(str, command)),
            cwd=self.folder,
            env=os.environ | variables,
            capture_output=True,
            text=True,
        )
        if bool(result.returncode) != fails:
            sys.exit(f"FAILED: {command}\n{result.stdout}{result.stderr}")
        return result.stdout + result.stderr

    def install(
        self, installer: str, version: str, *requirements: object, **variables: str
    ) -> Path:
        self.count += 1
        python = self.folder / f"env{self.count}" / "bin" / "python"
        uv = self.tools / "uv"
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


def check_wheels(shop: Workshop, wheel: Path) -> None:
    path = f"{shop.tools}{os.pathsep}{os.environ['PATH']}"  # for patchelf
    shop.run(shop.tools / "auditwheel", "repair", "-w", "repaired", wheel, PATH=path)
    (repaired,) = shop.folder.glob("repaired/*manylinux*.whl")
    for installer, version, jax in COMBINATIONS:
        python = shop.install(installer, version, repaired, jax)
        label = f"{repaired.name} with {installer}, Python {version}, {jax}"
        shop.expect(label, python, "implementation: native")
    shop.run(python, "-c", BREAK_KERNEL)
    shop.expect("a broken kernel", python, "implementation: xla", "failed to load (")

    # The remedy that the warning gives.
    pip = python, "-m", "pip", "install"
    shop.run(*pip, "scikit-build-core", "cmake", "ninja")
    again = "--no-build-isolation", "--force-reinstall", "--no-deps", "--no-cache-dir"
    shop.run(*pip, *again, "./source", ESOC_KERNEL="require")
    shop.expect("a build against the installed jaxlib", python, "implementation: native")


def check_sources(shop: Workshop, sdist: Path) -> None:
    sources = {"sdist": sdist, "git URL": f"git+file://{shop.folder}/source"}
    for (name, source), (installer, version, jax) in zip(
        sources.items(), COMBINATIONS, strict=True
    ):
        python = shop.install(installer, version, source, jax)
        label = f"{name} with {installer}, Python {version}, {jax}"
        shop.expect(label, python, "implementation: native")


def check_extras(shop: Workshop, sdist: Path, wheel: Path) -> None:
    """On the newest Pythons. CVXPY has no wheel for the last."""
    for version, source, extras in (
        ("3.14", wheel, ["optax", "solvers", "cvxpy"]),
        ("3.14", sdist, ["optax", "solvers", "cvxpy"]),
        ("3.15", sdist, ["optax", "solvers"]),
    ):
        python = shop.install("uv", version, f"{source}[{','.join(extras)}]")
        shop.run(python, "-c", "; ".join(f"import esoc_jax.{name}" for name in extras))
        label = f"{source.name} with {extras}, Python {version}"
        shop.expect(label, python, "implementation: native")


def check_without_kernel(shop: Workshop, sdist: Path) -> None:
    failing = shop.folder / "failing-c++"
    failing.write_text(FAILING_COMPILER)
    failing.chmod(0o755)
    cases = {
        "no compiler": {"CXX": "/no/compiler"},
        "a failing compiler": {"CXX": str(failing)},
        "ESOC_KERNEL=skip": {"ESOC_KERNEL": "skip"},
    }
    for label, variables in cases.items():
        # Without the cache, which would hold a wheel with the kernel.
        python = shop.install("pip", "3.11", "--no-cache-dir", sdist, **variables)
        shop.expect(label, python, "implementation: xla", "was not built")
    pip = python, "-m", "pip", "install", "--no-cache-dir", "--force-reinstall", "--no-deps"
    output = shop.run(*pip, sdist, fails=True, CXX=str(failing), ESOC_KERNEL="require")
    if "required" not in output:
        sys.exit(f"FAILED: ESOC_KERNEL=require failed for another reason:\n{output}")
    print("ok: ESOC_KERNEL=require refuses a failing compiler")


def check(shop: Workshop) -> None:
    shop.run("git", "clone", ROOT, "source")
    build = shop.tools / "uv", "build", "--python", "3.11", "--out-dir", "dist", "source"
    shop.run(*build, ESOC_INSTRUCTIONS="all")
    (wheel,), (sdist,) = (shop.folder.glob(f"dist/*.{kind}") for kind in ("whl", "tar.gz"))
    check_wheels(shop, wheel)
    check_sources(shop, sdist)
    check_extras(shop, sdist, wheel)
    check_without_kernel(shop, sdist)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        check(Workshop(Path(folder)))
