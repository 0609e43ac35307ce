"""Try a GPU within eight minutes: ``jaxasp check``, then the benchmarks, then the tests.

It needs no installation of jaxasp, and no network. Each figure goes to ``gpu.json`` as soon as it
is known. With no GPU it rehearses all of that at a small size, with the threads run on the CPU.
"""

import argparse
import json
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
TESTS = ["tests/studies/engine/test_gpu.py", "tests/studies/test_monte_carlo.py"]
TESTS += ["tests/execution/test_batches.py", "tests/studies/test_estimators.py"]
ON_A_GPU = "not a100 and not few_launches and not rehearsed and not lowers"
SECONDS = {"check": 90, "studies": 180, "tests": 190}  # at most


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="one small study alone")
    parser.add_argument("--output", type=Path, default=Path("results"), help="folder for files")
    chosen = parser.parse_args()
    folder, figures = chosen.output.resolve(), {}
    folder.mkdir(parents=True, exist_ok=True)

    def stage(name, *arguments, **environment):
        """A process of its own, so that a crash or a hang loses only this. Returns its output."""
        environment |= {"PYTHONPATH": os.pathsep.join([str(ROOT), *sys.path])}
        environment = os.environ | environment | {"PYTHONUNBUFFERED": "1"}
        start, (out, errors) = time.monotonic(), (folder / f"{name}.{x}" for x in ("txt", "log"))
        with out.open("w") as stdout, errors.open("w") as stderr:
            options = {"cwd": ROOT, "env": environment, "stdout": stdout, "stderr": stderr}
            child = subprocess.Popen([sys.executable, *arguments], process_group=0, **options)
            try:
                status = child.wait(SECONDS[name])
            except subprocess.TimeoutExpired:
                status = "out of time"
            finally:
                if child.returncode is None:
                    os.killpg(child.pid, signal.SIGKILL)  # with the tests' workers
        ended = {"status": status, "seconds": round(time.monotonic() - start)}
        figures.setdefault("stages", {})[name] = ended
        print(
            name, ended, out.read_text()[-3000:], errors.read_text()[-1500:], sep="\n", flush=True
        )
        return out.read_text()

    def note(name, value):
        figures[name] = value
        (partial := folder / "gpu.json.partial").write_text(json.dumps(figures, indent=2))
        partial.replace(folder / "gpu.json")

    if not chosen.quick:
        report = stage("check", "-m", "jaxasp", "check", "--json")
        note("check", json.loads(report) if report.endswith("}\n") else None)
    rows = stage("studies", HERE / "gpu_studies.py", *["--quick"] * chosen.quick).splitlines()
    note("studies", [json.loads(row) for row in rows if row.endswith("}")])
    if not chosen.quick:
        workers = str(min(os.cpu_count() or 1, 12))
        options = "-q", "-m", "", "-k", ON_A_GPU, "-n", workers, "--dist=worksteal", "--tb=short"
        log = stage(
            "tests", "-m", "pytest", *options, *TESTS, XLA_PYTHON_CLIENT_PREALLOCATE="false"
        )
        note("tests", log.strip().rpartition("\n")[2])
    sys.exit(any(ended["status"] for ended in figures["stages"].values()))


if __name__ == "__main__":
    main()
