"""Compile studies for an A100, and count what their programs would launch and move."""

import json
import re
import sys
import time

import a100
import gpu_text
import gpu_threads
import jax
from common import options

import jaxasp as asp
from jaxasp._execution.scheduling import memory
from jaxasp._filters.catalogue import offered
from jaxasp._filters.contract.scale import of_white_noise
from jaxasp._studies.engine import memory_fit
from jaxasp._studies.engine.plan import Request, plan

CASES = ["nlms:5", "nlms:32", "rls:5", "rls:32"]
COLUMNS = {
    "filter": ("Filter", "{}"),
    "taps": ("Taps", "{}"),
    "launches_per_step": ("Launches a step", "{:.3f}"),
    "bytes_per_update": ("Bytes an update", "{:,.0f}"),
    "all_bytes_per_update": ("All bytes", "{:,.0f}"),
    "operations_per_update": ("XLA's operations", "{:,.0f}"),
    "instructions_per_update": ("Instructions", "{:,}"),
    "spill_bytes": ("Spilled bytes", "{:,}"),
    "compile_seconds": ("Compilation, s", "{:.1f}"),
    "peak_memory_bytes": ("Peak memory, bytes", "{:,}"),
}


def measure(name, taps, device, trials, steps):
    """The figures of the programs that ``monte_carlo`` would run, for the MSE."""
    kind, start = offered()[name], time.perf_counter()
    algorithm = kind() if name in ("nlms", "rls") else kind.suited_to(of_white_noise(taps))
    problem = asp.SystemIdentification(taps)
    first = plan([(algorithm, 1)], problem, Request(trials, steps, ["mse"]), (device,))
    layout = (fitted := memory_fit.fitted(first)).layout
    programs, calls = zip(*memory_fit.compiled(fitted), strict=True)
    seconds, updates = time.perf_counter() - start, layout.width * layout.chunk

    # What begins a batch is in no chunk's calls.
    texts = [program.as_text() for program, count in zip(programs, calls, strict=True) if count]
    launches = [launch for text in texts for launch in gpu_text.launches(text)]
    in_loops, kernels = [x for x in launches if x.in_a_loop], gpu_text.kernels("".join(texts))
    in_threads, instructions, spills = 0, None, None
    if layout.turn and kernels:
        in_threads = _bytes_a_step(algorithm, problem, layout.chunk)
        _, spills, cubin = gpu_threads.assembled(*kernels, "H100")
        instructions = gpu_threads.instructions_a_turn(cubin, in_threads * layout.turn)
        instructions //= layout.turn
    return {
        "filter": kind.__name__,
        "taps": taps,
        "launches_per_step": sum(launch.turns for launch in launches) / layout.chunk,
        "bytes_per_update": in_threads + sum(launch.bytes for launch in in_loops) / updates,
        "all_bytes_per_update": in_threads + sum(x.all_bytes for x in launches) / updates,
        "operations_per_update": sum(launch.operations for launch in launches) / updates,
        "instructions_per_update": instructions,
        "spill_bytes": spills,
        "compile_seconds": seconds,
        "peak_memory_bytes": memory.at_the_peak(programs, calls),
        "width": layout.width,
        "chunk": layout.chunk,
    }


def _bytes_a_step(algorithm, problem, steps, trials=128):
    with gpu_threads.counting_bytes() as count:
        asp.monte_carlo(algorithm, problem, trials, steps, record="mse", progress=False)
    return count.value / (trials * steps)


def main():
    chosen = options(
        __doc__,
        json={"action": "store_true", "help": "print a JSON list in place of the table"},
        cases={"nargs": "+", "default": CASES, "metavar": "FILTER:TAPS"},
        trials={"type": int, "default": 65_536},
        steps={"type": int, "default": 1000},
        target=a100.TARGET,
    )
    for case in chosen.cases:
        if not re.fullmatch(rf"({'|'.join(offered())}):[1-9]\d*", case):
            sys.exit(f"Cannot read {case!r}. Write NAME:TAPS, with one of {', '.join(offered())}.")
    if min(chosen.trials, chosen.steps) < 1:
        sys.exit("--trials and --steps must be at least 1.")
    device, rows = a100.described(chosen.target), []
    for case in chosen.cases[: chosen.quick or None]:
        name, taps = case.split(":")
        rows.append(measure(name, int(taps), device, chosen.trials, chosen.steps))
        jax.clear_caches()  # each case compiles its own drawing
    if chosen.json:
        print(json.dumps(rows, indent=2))
        return
    print("|", " | ".join(title for title, _ in COLUMNS.values()), "|")
    print("|---" + "|--:" * (len(COLUMNS) - 1) + "|")
    for row in rows:
        cells = ("" if row[k] is None else form.format(row[k]) for k, (_, form) in COLUMNS.items())
        print("|", " | ".join(cells), "|")


if __name__ == "__main__":
    main()
