"""Time jaxeco beside heyoka, plain diffrax and SciPy, at equal measured error.

    python experiments/benchmark.py [--quick] [--gpu] [--only even uneven] [--out DIR]

docs/speed.md describes the method. heyoka and dynamax come with the `benchmark` extra.
"""

import argparse
import functools
import json
import os
import platform
from collections.abc import Iterable
from pathlib import Path

import jax
from benchmarks import (
    adjoint,
    bifurcations,
    comparison,
    features,
    fitting,
    invasion,
    on_gpu,
    questions,
    scaling,
    state_space,
    stochastic,
)
from benchmarks.measure import CORES, PEERS, Effort, Row
from benchmarks.workloads import WORKLOADS

from jaxeco.results.atomic import atomic_path
from jaxeco.solve import gpus

RUNS = {
    **{name: functools.partial(comparison.compare, name) for name in WORKLOADS},
    "pip": invasion.compare,
    "gradient": fitting.compare,
    "adjoint": adjoint.compare,
    "state_space": state_space.compare,
    "features": features.compare,
    "noise": stochastic.compare,
    "attractors": questions.attractors,
    "bifurcations": bifurcations.compare,
    "first": questions.first_calls,
    "growth": scaling.growth,
    "latency": scaling.latency,
}
GPU_RUNS = {name: functools.partial(on_gpu.compare, name) for name in on_gpu.NAMES}


def show(workload: str, measured: Iterable[Row]) -> list[Row]:
    """Print a row a tool, as it comes. The ratio is its time over that of the first row."""
    rows = []
    for row in measured:
        rows.append(row)
        accuracy = "" if row.error is None else f"tol {row.tolerance:7.1e}  error {row.error:7.1e}"
        compiling = "" if row.compile_seconds is None else f"compile {row.compile_seconds:5.1f} s"
        ratio = row.seconds / rows[0].seconds
        print(
            f"{workload:10} {row.tool:22} {row.seconds:10.4f} s {ratio:8.2f}x"
            f"  {compiling:15}  {accuracy:26}  {row.note}",
            flush=True,
        )
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--quick", action="store_true", help="a sixteenth of the members, one run")
    parser.add_argument("--gpu", action="store_true", help="large sweeps on a GPU instead")
    parser.add_argument("--only", nargs="+", choices=[*RUNS, "precision"], help="what to run")
    parser.add_argument(
        "--peers", nargs="*", choices=PEERS, default=PEERS, help="those of the ensemble workloads"
    )
    parser.add_argument("--out", type=Path, help="a folder for benchmark.json and precision.png")
    parser.add_argument("--overwrite", action="store_true", help="replace those files")
    options = parser.parse_args()
    files = [options.out / name for name in ("benchmark.json", "precision.png") if options.out]
    if not options.overwrite and any(path.exists() for path in files):
        parser.error(f"{options.out} holds earlier results. Pass --overwrite to replace them.")

    runs = GPU_RUNS if options.gpu else RUNS
    if options.gpu and not (gpus() and set(options.only or ()) <= set(runs)):
        parser.error(f"--gpu needs a GPU that JAX finds, and runs only {', '.join(runs)}.")
    if not options.gpu:
        # JAX would give the peers a GPU where there is one, in the processes that we start too.
        os.environ["JAX_PLATFORMS"] = "cpu"
        jax.config.update("jax_platforms", "cpu")
    # A cache on disk would hide the compile times.
    jax.config.update("jax_enable_compilation_cache", False)
    effort = Effort(*((1 / 16, 1) if options.quick else (1, 3)), tuple(options.peers))
    report = {
        "format": 1,
        "jax": jax.__version__,
        "device": gpus()[0].device_kind if options.gpu else "cpu",
        "machine": platform.machine(),
        "cores": CORES,
        "quick": options.quick,
    }
    print(report)
    for name in options.only or [*runs, *["precision"] * (not options.gpu)]:
        if name == "precision":
            report[name] = comparison.work_against_precision(effort)
            for tool, points in report[name].items():
                print(tool, ", ".join(f"{p['error']:.0e} in {p['seconds']:.3g} s" for p in points))
        else:
            rows = show(name, runs[name](effort))
            report[name] = [vars(row) | {"ratio": row.seconds / rows[0].seconds} for row in rows]
    if files:
        with atomic_path(files[0], overwrite=options.overwrite) as path:
            path.write_text(json.dumps(report, indent=1))
    if files and "precision" in report:
        with atomic_path(files[1], overwrite=options.overwrite) as path:
            comparison.draw_precision(report["precision"]).savefig(path, format="png", dpi=130)


if __name__ == "__main__":
    main()
