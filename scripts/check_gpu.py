"""Checks and times esoc-jax on this host's GPU, and writes one report.

    python scripts/check_gpu.py [--sanitize] [--only STAGE ...] [--report FILE]

It runs from a checkout, with no network, no install and no C++ kernel. It needs JAX for
CUDA, pytest, pytest-xdist, mpmath, chex, optax, equinox, lineax, SciPy and scikit-learn.
Each kernel first runs in a process of its own, so that an abort names its kernel. Then come
the timings, alone on the card, and last the tests. What the time limit cuts off is listed,
and counts as a failure.
"""

import argparse
import os
import re
import signal
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

ROOT = Path(__file__).resolve().parent.parent
WORKERS = min(os.cpu_count() or 1, 14)  # each takes about 1 GB of the card
GRACE = 10  # seconds in which an interrupted pytest prints what it has
LINES_OF_A_FAILURE = 12
# What each stage may take of the time that is left when it starts.
SHARES = {"host": 0.1, "kernels": 0.25, "speed": 0.35, "tests": 1.0}
DESCRIBE_HOST = """
import importlib.metadata as metadata, platform, jax
from esoc_jax._selfcheck.survey import left_out
print(platform.platform(), "| Python", platform.python_version())
for each in jax.local_devices():
    print(each, "|", each.device_kind, "|", getattr(each, "compute_capability", ""))
print(jax.local_devices()[0].client.platform_version)
names = "jax", "numpy", "scipy", "optax", "equinox", "lineax", "nvidia-cuda"
found = (each for each in metadata.distributions() if each.name.startswith(names))
print(*sorted({f"{each.name} {each.version}" for each in found}), sep=", ")
print(*left_out(), sep="\\n")
"""


class Outcome(NamedTuple):
    text: str
    passed: bool


class Stages:
    def __init__(self, options: argparse.Namespace) -> None:
        self.options, self.deadline = options, time.monotonic()
        self.python = [sys.executable]
        if options.emulate:
            self.python += ["-m", "emulator"]
        paths = [
            ROOT,
            ROOT / "tests",
            *os.environ.get("PYTHONPATH", "").split(os.pathsep),
        ]
        self.environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, filter(None, paths))),
            "PYTHONUNBUFFERED": "1",
            "XLA_PYTHON_CLIENT_PREALLOCATE": "false",  # or each takes 75% of the card
        }

    def run(self, command: Sequence[str]) -> Outcome:
        left = self.deadline - time.monotonic() - GRACE
        if left <= 0:
            return Outcome("Not run: no time was left.", False)
        # A file, unlike a pipe, needs no reader while the process is being stopped.
        with tempfile.TemporaryFile("w+", errors="replace") as log:
            process = subprocess.Popen(
                command,
                cwd=ROOT,
                env=self.environment,
                stdout=log,
                stderr=log,
                process_group=0,
            )
            ending = _wait(process, left)
            log.seek(0)
            return Outcome(f"{log.read()}{ending}".strip(), not ending)

    def host(self) -> Outcome:
        found = self.run([sys.executable, "-c", DESCRIBE_HOST])
        is_fused = self.options.emulate or "kernel is not the default" not in found.text
        return Outcome(_fenced(found.text), found.passed and is_fused)

    def kernels(self) -> Outcome:
        script = "scripts/gpu_kernels.py"
        listed = self.run([sys.executable, script])
        if not listed.passed:
            return Outcome(_fenced(listed.text), False)
        names, command = re.findall(r"(?m)^- (.*)", listed.text), [*self.python, script]
        if self.options.sanitize:
            tool = f"--tool={self.options.sanitize}"
            # CUDA's libraries probe the driver with calls that are meant to fail.
            quiet = "--report-api-errors=no"
            command = ["compute-sanitizer", tool, quiet, "--error-exitcode=1", *command]
        with ThreadPoolExecutor(WORKERS) as pool:
            outcomes = list(pool.map(lambda name: self.run([*command, name]), names))
        failures = [
            f"**{name}**\n\n{_fenced(outcome.text, LINES_OF_A_FAILURE)}"
            for name, outcome in zip(names, outcomes, strict=True)
            if not outcome.passed
        ]
        count = (
            f"{len(names) - len(failures)} of {len(names)} passed, each in its own process."
        )
        return Outcome("\n\n".join([count, *failures]), bool(names) and not failures)

    def speed(self) -> Outcome:
        size = ["--numbers", "16384"] * self.options.emulate
        found = self.run([*self.python, "benchmarks/gpu_speed.py", *size])
        note = (
            "These time the emulator, and say nothing of a GPU.\n\n" * self.options.emulate
        )
        return Outcome(note + found.text, found.passed)

    def tests(self) -> Outcome:
        options = ["--gpu", "-q", "-rfEs", "--tb=line", "--dist=worksteal", "--no-header"]
        workers = [f"-n{WORKERS}", f"--maxprocesses={WORKERS}"]
        found = self.run(
            [sys.executable, "-m", "pytest", *options, *workers, *self.options.pytest]
        )
        without_dots = re.sub(r"(?m)^[.sxXFE]+ +\[ *\d+%\]\n", "", found.text)
        return Outcome(_fenced(without_dots), found.passed)


def _wait(process: subprocess.Popen[bytes], seconds: float) -> str:
    """Nothing if all went well, and else how the process ended."""
    try:
        status = process.wait(seconds)
    except subprocess.TimeoutExpired:
        os.killpg(process.pid, signal.SIGINT)
        try:
            process.wait(GRACE)
        except subprocess.TimeoutExpired:
            os.killpg(process.pid, signal.SIGKILL)
            process.wait()
        return "\nStopped at the time limit."
    if status < 0:
        return f"\nKilled by {signal.Signals(-status).name}."
    return f"\nExit status {status}." if status else ""


def _fenced(text: str, last: int = 0) -> str:
    return "\n".join(["```text", *text.splitlines()[-last:], "```"])


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--only", nargs="+", choices=SHARES, default=list(SHARES))
    parser.add_argument("--report", type=Path, default=Path("gpu_report.md"))
    parser.add_argument("--minutes", type=float, default=9.5, help="the time limit")
    parser.add_argument(
        "--sanitize",
        nargs="?",
        const="memcheck",
        choices=["memcheck", "racecheck", "synccheck", "initcheck"],
        help="run each kernel under this tool of compute-sanitizer",
    )
    parser.add_argument("--emulate", action="store_true", help="rehearse, with no GPU")
    parser.add_argument("pytest", nargs="*", help="further arguments for pytest, after --")
    options = parser.parse_args()

    stages, end = Stages(options), time.monotonic() + 60 * options.minutes
    parts, passed = (
        ["# esoc-jax on an emulated GPU" if options.emulate else "# esoc-jax on a GPU"],
        True,
    )
    for name in options.only:
        print(f"{name}...", file=sys.stderr, flush=True)
        start, stage = time.monotonic(), getattr(stages, name)
        share = 1 if name == options.only[-1] else SHARES[name]
        stages.deadline = start + share * (end - start)
        outcome = stage()
        verdict = "passed" if outcome.passed else "FAILED"
        parts += [
            f"## {name}: {verdict}, in {time.monotonic() - start:.0f} s",
            outcome.text,
        ]
        passed &= outcome.passed
        options.report.write_text("\n\n".join(parts) + "\n")  # in case this is stopped too
    print(options.report.read_text())
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
