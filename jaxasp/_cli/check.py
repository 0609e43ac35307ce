"""``jaxasp check``: its options, and what it prints."""

import argparse
import json
from typing import Any

from jaxasp._testing import device

_ROW = "{:17} {:9} {:6} {:>8} {:>17}  {}"


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def run(options: argparse.Namespace) -> int:
    def say(line: str = "") -> None:
        if not options.json:
            print(line, flush=True)

    try:
        machine = device.machine()
    except ValueError as error:
        if options.json:
            print(json.dumps({"passed": False, "devices": [], "notice": str(error), "studies": []}))
        raise
    say(_described(machine))
    say(f"Studies of {device.TAPS} taps in float32, against NumPy in float64:")
    say(_ROW.format("Family", "Filter", "Result", "Error", "Updates a second", "Form"))
    results = []
    for result in device.results():
        results.append(result)
        say(_row(result))
    say(_row(product := device.of_a_users_product()))
    failures = [result for result in (*results, product) if not result.passed]
    say()
    for failure in failures:
        say(f"{failure.filter} failed: {failure.reason}")
    say(f"{len(failures)} of {len(results) + 1} failed." if failures else "All passed.")
    if machine["notice"]:
        say(machine["notice"])
    if options.json:
        studies = [result._asdict() for result in results]
        found = {"studies": studies, "product": product._asdict()}
        print(json.dumps({"passed": not failures, **machine, **found}, indent=2))
    return int(bool(failures))


def _described(machine: dict[str, Any]) -> str:
    versions = ", ".join(f"{name} {version}" for name, version in machine["versions"].items())
    devices = (f"Device {x['name']}: {x['kind']}\n" for x in machine["devices"])
    return f"{versions}\n{''.join(devices)}"


def _row(result: device.Result) -> str:
    error = "-" if result.error is None else f"{result.error:.0e}"
    speed = (
        "-"
        if result.updates_per_second is None
        else f"{result.updates_per_second / 1e6:,.0f} million"
    )
    verdict = "pass" if result.passed else "FAIL"
    form = f"plain, because {result.why_plain}" if result.why_plain else result.form or "-"
    return _ROW.format(result.family, result.filter, verdict, error, speed, form)
