"""Runs a script with the emulator in the place of a GPU.

PYTHONPATH=tests python -m emulator SCRIPT [ARGUMENT ...]
"""

import os
import runpy
import sys

import jax

from .stand_in import whole_gpu

jax.config.update("jax_platforms", "cpu")
del sys.argv[0]
sys.path.insert(0, os.path.dirname(sys.argv[0]))
with whole_gpu(probes=True):
    runpy.run_path(sys.argv[0], run_name="__main__")
