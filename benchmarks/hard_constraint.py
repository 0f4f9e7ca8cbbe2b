"""Times a training step of the manual's hard-constraint layer, beside Moreau.

    python benchmarks/hard_constraint.py

It runs the example as `docs/solvers.md` prints it, and then changes only the layer.
"""

import re
from functools import partial
from pathlib import Path
from typing import Any

import _moreau
import jax
import numpy as np
from problems.layers import Rows

from esoc_jax._selfcheck.timing import best_times

MANUAL = Path(__file__).parents[1] / "docs" / "solvers.md"


def trained_example() -> dict[str, Any]:
    names: dict[str, Any] = {}
    for block in re.findall(r"^```python\n(.*?)^```", MANUAL.read_text(), re.M | re.S):
        exec(block, names)
        if "nearest_safe" in names:
            return names
    raise LookupError(f"{MANUAL} no longer defines nearest_safe.")


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    names = trained_example()
    A, b, n, p = names["A"], names["b"], names["n"], len(names["D"])

    def moreau_layer(method: str) -> Any:
        patterns = np.eye(n), A != 0
        solve = _moreau.layer(
            Rows(0, 0, p, n), *patterns, len(names["train"]), method, 1e-8
        )
        return lambda theta: solve(np.eye(n), -theta, A, b, np.full(p, names["rho"]))

    layers = {"esoc-jax": names["nearest_safe"]}
    layers |= {f"Moreau, {method}": moreau_layer(method) for method in _moreau.METHODS}
    steps = {
        name: partial(
            jax.jit(jax.value_and_grad(partial(names["loss"], layer=layer))),
            names["weights"],
        )
        for name, layer in layers.items()
    }
    for name, seconds in best_times(steps, least=5).items():
        print(f"{name:14} {1e3 * seconds:7.1f} ms a step, loss {steps[name]()[0]:.6f}")


if __name__ == "__main__":
    main()
