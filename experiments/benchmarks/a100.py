"""An A100 to compile for, with XLA's own GPU compiler, on a machine that has no GPU."""

import importlib.metadata
import os
import re
import sys
from pathlib import Path

import jax

from jaxasp._execution.gpu import rehearsal
from jaxasp._execution.scheduling import sizing

TARGET = {
    "type": Path,
    "default": Path(__file__).parents[3] / "shared" / "data" / "a100.txtpb",
    "help": "XLA's description of the GPU, such as a100_sxm_80.txtpb from its repository",
}
_SHARE = 0.75  # of a GPU's memory, which JAX takes by default


def described(target):
    """The device. If there can be none, says why and ends the script, which counts as a skip."""
    packages = (package.name or "" for package in importlib.metadata.distributions())
    if not any(re.match(r"jax.cuda\d+.plugin", name) for name in packages):
        _skip('the cuda extra is not installed. Run: pip install ".[cuda]"')
    if not target.is_file():
        (_skip if target == TARGET["default"] else sys.exit)(
            f"there is no description of a GPU at {target}. Give one with --target"
        )
    from jax.experimental import topologies

    jax.config.update("jax_platforms", "cpu")
    os.environ["JAX_SKIP_CUDA_CONSTRAINTS_CHECK"] = "1"
    os.environ["XLA_FLAGS"] = f"{os.environ.get('XLA_FLAGS', '')} --xla_gpu_autotune_level=0"
    text = target.read_text()
    # A device that is only described cannot be asked for its memory.
    if not (size := re.search(r"device_memory_size: (\d+)", text)):
        sys.exit(f"{target} is no description of a GPU: it gives no device_memory_size.")
    memory = int(_SHARE * int(size[1]))
    sizing.accelerator_memory = lambda device: None if device.platform == "cpu" else memory
    rehearsal.rehearse = lambda kernel, platform: None  # nor can it run anything
    topology = topologies.get_topology_desc("a100", "cuda", target_config=text, topology="1x1x1")
    return topology.devices[0]


def _skip(reason):
    print(f"Skipped: {reason}.", file=sys.stderr)
    sys.exit(0)
