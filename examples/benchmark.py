"""Time, SDP count and peak memory of topodsl beside its baselines.

Usage: python examples/benchmark.py [--full] [section ...]

Every row runs alone in a new process on one thread, after a small warm-up solve. Its time is wall
time from the recording to the checked design; work of under two seconds is repeated, and the
median is shown. Its memory is the peak of that whole process. "x" is the baseline's time over its
own. The quick size takes a few minutes, and the full size about 45.
"""

import argparse
import multiprocessing
import os
import resource
import statistics
import sys
import time
from concurrent.futures import ProcessPoolExecutor

for variable in "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS":
    os.environ[variable] = "1"

import benchmark_jobs as jobs  # noqa: E402

BIG_M = 1000
"""The paper's value."""


def measured(job, arguments, options):
    jobs.solve("chain 2", "all", 1, noisy=True, refine=True)()
    jobs.fixed_modes("chain 2", False)()
    if job is jobs.plain:
        jobs.plain("chain 2", **options)()
    if options.get("solver") == "qics":
        jobs.solve("chain 2", "all", 1, **options)()
    work, times = job(*arguments, **options), []
    while len(times) < 7 and sum(times) < 2:
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return statistics.median(times), peak / (1e6 if sys.platform == "darwin" else 1e3), *result


class Table:
    def __init__(self, full):
        self.full, self._known = full, {}
        self.grid = "ieee 14" if full else "chain 5"

    def row(self, label, job, *arguments, against=None, **options):
        """Print one measurement and return its time. A baseline is measured only once."""
        key = job, arguments, tuple(sorted(options.items()))
        if key not in self._known:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                self._known[key] = pool.submit(measured, job, arguments, options).result()
        seconds, megabytes, value, count, note = self._known[key]
        ratio = f"{against / seconds:7.3g} x" if against else ""
        cost = f"{value:.2f}" if value == value else ""
        print(
            f"{label:<46}{seconds:9.3f} s {ratio:>9} {count:6} SDPs {megabytes:5.0f} MB "
            f"{cost:>11}  {note}",
            flush=True,
        )
        return seconds

    def plain(self, name, noisy=False):
        label = f"{name}{', noisy' * noisy}: PICOS with QICS"
        return self.row(label, jobs.plain, name, noisy=noisy)

    def sdp(self):
        """One SDP with links along the lines."""
        names = ["chain 4", "chain 5"] + ["chain 7", "chain 9", "chain 14"] * self.full
        cases = [(name, noisy) for name in names for noisy in (False, True)]
        # Of these three draws, only the last is feasible under noise.
        grids = [
            ("ieee 14", False),
            ("ieee 14 2", False),
            ("ieee 14 3", False),
            ("ieee 14 3", True),
        ]
        for name, noisy in cases + grids * self.full:
            base = self.plain(name, noisy)
            self.row("  topodsl", jobs.solve, name, "lines", noisy=noisy, against=base)

    def search(self):
        """Proving co-design optimal, with every directed link a candidate."""
        name = "chain 4" if self.full else "chain 3"
        for cost in 20, 60, 200:
            problem = jobs.solve, name, "all", cost
            label = f"{name}, link cost {cost}: Big-M search, QICS"
            base = self.row(label, *problem, big_m=BIG_M, solver="qics")
            self.row("  Big-M search, native solver", *problem, big_m=BIG_M, against=base)
            self.row("  exact zeros, native solver", *problem, against=base)

    def scale(self):
        """Co-design on longer chains, at link cost 20."""
        for size, noisy in [(4, False), (4, True), (5, False), (5, True)][: 4 if self.full else 2]:
            label = f"chain {size}{', noisy' * noisy}"
            self.row(label, jobs.solve, f"chain {size}", "all", 20, noisy=noisy)
        for size in (7, 9, 14) if self.full else (7,):
            limit = 600 if self.full else 10
            label = f"chain {size}, within {limit} s"
            self.row(label, jobs.solve, f"chain {size}", "all", 20, time_limit=limit)

    def local(self):
        """Refinement and descent, against one plain SDP."""
        grid = self.grid
        base = self.plain(grid)
        for links in "lines", "none":
            self.row(
                f"  refine, links: {links}", jobs.solve, grid, links, refine=True, against=base
            )
        for cost, noisy in (2, False), (20, False), (200, False), (20, True):
            label = f"  descent, link cost {cost}{', noisy' * noisy}"
            self.row(label, jobs.solve, grid, "all", cost, noisy, method="descent", against=base)
        for name in ["ieee 14 3"] * self.full:
            label = f"{name}: descent, link cost 20"
            self.row(label, jobs.solve, name, "all", 20, method="descent", against=base)
        label = f"{grid}: control-aware, link cost 0.01"
        self.row(label, jobs.solve, grid, "all", 0.01, method="control_aware", against=base)
        for name in ("ieee 57", "ieee 118") if self.full else ("ieee 14",):
            label = f"{name}: descent within two hops, cost 20"
            self.row(label, jobs.solve, name, "two hops", 20, method="descent", against=base)

    def modes(self):
        """The fixed-mode report, against one of our own SDPs."""
        for links in "lines", "none":
            label = f"{self.grid}, links: {links}: one SDP"
            base = self.row(label, jobs.solve, self.grid, links, noisy=False)
            self.row("  fixed modes", jobs.fixed_modes, self.grid, links == "lines", against=base)

    def samples(self):
        """Ten times the samples, on the noisy chain of 7."""
        for label, job in ("set-up", jobs.set_up), ("SDP", jobs.after_set_up):
            base = None
            for episodes in (500, 5000, 50000) if self.full else (100, 1000):
                base = self.row(
                    f"{label}, {8 * episodes} samples", job, "chain 7", episodes, against=base
                )


def main():
    sections = ["sdp", "search", "local", "modes", "samples", "scale"]
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--full", action="store_true", help="the sizes that the manual reports")
    parser.add_argument("section", nargs="*", help=f"any of {', '.join(sections)}; default: all")
    arguments = parser.parse_args()
    if unknown := set(arguments.section) - set(sections):
        parser.error(f"unknown section {unknown.pop()!r}")
    table = Table(arguments.full)
    for name in arguments.section or sections:
        print(f"\n{name}: {getattr(table, name).__doc__}")
        getattr(table, name)()


if __name__ == "__main__":
    main()
