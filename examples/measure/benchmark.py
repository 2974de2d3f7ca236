"""Time, SDP count and peak memory of topodsl beside its baselines.

Usage: python examples/measure/benchmark.py [--full] [--baseline REV] [--grids FOLDER] [section ...]

Every row runs alone in a new process on one thread, after a small warm-up solve. Its time is wall
time from the recording to the checked design; work of under two seconds is repeated, and the
median is shown. Its memory is the peak of that whole process. "x" is the time of the row that it
is indented under, over its own, and "%" is how far its objective lies above that row's.

With --baseline, each row is followed by the same work at that git revision. An "x" above 1 on that
line means that the revision was faster than this tree.
"""

import argparse
import io
import json
import math
import os
import subprocess
import sys
import tarfile
import tempfile
from pathlib import Path
from typing import NamedTuple

HERE = Path(__file__).resolve().parent
ROOT = HERE.parents[1]
THREADS = "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "NUMBA_NUM_THREADS"

BIG_M = 1000
"""The paper's value."""

POSTERIOR_COST = 1e-4
"""About a fiftieth of what one agent costs under that noise."""

SECTIONS = (
    "sdp search proofs early aware masses grids local margins posterior extension modes samples log"
)
LONG = "agents chain7 mesh mesh1024 workers sturdy unreachable sturdy118 ieee39 gridlogs"
"""These run only when they are named."""


class Row(NamedTuple):
    seconds: float
    megabytes: float
    value: float
    count: int
    note: str
    patch_seconds: float = 0.0


def exported(revision, folder):
    """Write the package as it was at ``revision`` into ``folder``."""
    command = ["git", "archive", "--format=tar", "--end-of-options", revision, "topodsl"]
    done = subprocess.run(command, cwd=ROOT, capture_output=True)
    if done.returncode:
        sys.exit(f"Cannot export the baseline {revision!r}: {done.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(done.stdout)) as archive:
        archive.extractall(folder, filter="data")


def measure(tree, job, arguments, options):
    """The row of one job on the package in ``tree``, or else the last line of its error."""
    call = json.dumps([job, arguments, options])
    done = subprocess.run(
        [sys.executable, HERE / "benchmark_jobs.py", call],
        env=os.environ | dict.fromkeys(THREADS, "1") | {"PYTHONPATH": str(tree)},
        capture_output=True,
        text=True,
    )
    if done.returncode:
        return (done.stderr.strip() or f"exit status {done.returncode}").splitlines()[-1]
    source, *row = json.loads(done.stdout.splitlines()[-1])
    return Row(*row) if Path(source).is_relative_to(tree) else f"it imported {source}"


def show(label, row, against=None):
    """Print a row, with its speed and its objective relative to the row ``against``."""
    ratio = f"{against.seconds / row.seconds:.3g} x" if against else ""
    value = "" if math.isnan(row.value) else f"{row.value:.6g}"
    above = ""
    if against and 0 < against.value < math.inf and math.isfinite(row.value):
        above = f"{row.value / against.value - 1:+.2%}"
    print(
        f"{label:<52}{row.seconds:8.2f} s {ratio:>8} {row.count:6} SDPs {row.megabytes:5.0f} MB"
        f" {value:>9} {above:>8}  {row.note}",
        flush=True,
    )


class Table:
    """``baseline`` is the folder that ``revision`` was exported to."""

    def __init__(self, full, revision, baseline, grid_folder):
        self.full = full
        self.revision = revision
        self.baseline = baseline
        self.grid_folder = grid_folder
        self.grid = "ieee 14" if full else "chain 5"
        self.side = 20 if full else 15
        self.failed = False
        self._measured = {}

    def row(self, label, job, *arguments, against=None, compared=True, **options):
        """Print one measurement, and under it the revision's. It returns the first, if it ran."""
        row = self._once(ROOT, job, arguments, options)
        if isinstance(row, str):
            self.failed = True
            print(f"{label:<52} cannot run: {row}", flush=True)
            return None
        show(label, row, against)
        if self.revision is not None and compared:
            old_label = f"      at {self.revision}"
            old = self._once(self.baseline, job, arguments, options)
            if isinstance(old, str):
                print(f"{old_label:<52} cannot run: {old}", flush=True)
            else:
                show(old_label, old, row)
        return row

    def _once(self, tree, job, arguments, options):
        """A measurement, which several sections may share."""
        key = tree, job, arguments, tuple(sorted(options.items()))
        if key not in self._measured:
            self._measured[key] = measure(tree, job, arguments, options)
        return self._measured[key]

    def plain(self, name, noisy=False):
        label = f"{name}, noisy" if noisy else name
        return self.row(f"{label}: PICOS with QICS", "plain", name, compared=False, noisy=noisy)

    def plain_seconds(self):
        """The unit of the time limits."""
        return (self.plain(self.grid) or sys.exit("The time limits need a plain SDP.")).seconds

    def sdp(self):
        """One SDP with links along the lines."""
        cases = [("chain 4", False), ("chain 4", True)]
        if self.full:
            cases += [("chain 9", False), ("chain 9", True), ("ieee 14", False)]
        for name, noisy in cases:
            base = self.plain(name, noisy)
            self.row("  topodsl", "solve", name, "lines", noisy=noisy, against=base)

    def search(self):
        """Proving co-design optimal at link cost 60, against the paper's Big-M search."""
        name = "chain 4" if self.full else "chain 3"
        problem = "solve", name, "all", 60
        base = self.row(f"{name}: Big-M search, QICS", *problem, big_m=BIG_M, solver="qics")
        self.row("  Big-M search, native solver", *problem, big_m=BIG_M, against=base)
        self.row("  exact zeros, native solver", *problem, against=base)

    def proofs(self):
        """Proving co-design optimal at link cost 20, within five minutes."""
        for name in ("chain 5", "chain 6") if self.full else ("chain 4",):
            self.row(name, "solve", name, "all", 20, time_limit=300)

    def chain7(self):
        """The chain of 7 at link cost 20, within ten minutes."""
        self.row("chain 7", "solve", "chain 7", "all", 20, time_limit=600 if self.full else 10)

    def early(self):
        """What co-design has found within a tenth of one plain SDP's time, and within two."""
        unit = self.plain_seconds()
        for cost, share in (20, 0.1), (20, 2), (200, 2):
            label = f"link cost {cost}, within {share * unit:.3g} s"
            self.row(label, "solve", self.grid, "all", cost, time_limit=share * unit)
        other = "ieee 14 3" if self.full else "chain 5 1"
        self.row(
            f"{other}, within {unit / 10:.3g} s", "solve", other, "all", 20, time_limit=unit / 10
        )

    def aware(self):
        """Control-aware design at link cost 0.01, and under noise within five plain SDPs."""
        problem = "solve", self.grid, "all", 0.01
        limit = 5 * self.plain_seconds()
        self.row("noise-free", *problem, method="control_aware")
        label = f"noisy, within {limit:.3g} s"
        self.row(label, *problem, noisy=True, method="control_aware", time_limit=limit)

    def masses(self):
        """Descent on 50 masses, with every link a candidate."""
        for budget in (98, 194) if self.full else (98,):
            self.row(f"budget {budget}", "masses", budget)
        points = 50 if self.full else 5
        self.row(f"a sweep of {points} link costs", "masses_sweep", points)

    def grids(self):
        """Descent at link cost 20, with candidates within two hops."""
        for name in ("ieee 57", "ieee 57 2", "ieee 118") if self.full else ("ieee 14",):
            self.row(name, "solve", name, "two hops", 20, method="descent")

    def local(self):
        """Refinement and descent, with every link a candidate."""
        self.row(f"{self.grid}: refine along the lines", "solve", self.grid, "lines", refine=True)
        for cost, noisy in (2, False), (20, False), (200, False), (20, True):
            label = f"descent, link cost {cost}{', noisy' if noisy else ''}"
            self.row(label, "solve", self.grid, "all", cost, noisy, method="descent")

    def margins(self):
        """Descent at link cost 20 for a disk margin, and over late links, against plain descent."""
        base = self.row(f"{self.grid}: plain", "demanding", self.grid, 20)
        for margin in 0.5, 0.7:  # The first hardly binds.
            label = f"  DiskMargin({margin})"
            self.row(label, "demanding", self.grid, 20, margin=margin, against=base)
        self.row("  delay=1", "demanding", self.grid, 20, delay=1, against=base)

    def sturdy(self):
        """margins(), and SurviveOutage and a disk margin a quarter above the free one."""
        name = "ieee 118" if self.full else "ieee 14"
        self.row(f"margins() on {name}", "margins_of", name)
        meshes = [((5, 6), 0.6076), ((7, 8), 0.5822)] if self.full else [((3, 4), 0.45)]
        for (rows, columns), margin in meshes:
            self.row(f"a mesh of {rows * columns}", "sturdy", (rows, columns), margin)

    def unreachable(self):
        """Giving up on a mesh of 12 agents, whose disk margin cannot get far above 1."""
        self.row("DiskMargin(1.7)", "sturdy", (3, 4), 1.7)

    def sturdy118(self):
        """The same demands on 118 buses. They are too slow at 0.3.0 to compare with it."""
        self.row("118 buses", "sturdy", 118, 0.4643, compared=False)

    def ieee39(self):
        """The 39-bus grid under margins, with no links and with all as candidates. See --grids."""
        folder = self._needed_grids()
        base = self.row("no links", "ieee39", folder, False)
        problem = "ieee39", folder, True
        one = self.row("  90 candidates", *problem, against=base, compared=False)
        self.row("    two workers", *problem, workers=2, against=one, compared=False)

    def gridlogs(self):
        """Designs from the logs of two published grids. See --grids."""
        folder = self._needed_grids()
        self.row("kundur, 3 logs", "grid_logs", folder, "kundur", 12_000, 3)
        if self.full:
            self.row("ieee39, 1 log", "grid_logs", folder, "ieee39", 24_000, 1)

    def _needed_grids(self):
        return self.grid_folder or sys.exit("This section needs --grids, as power_grids.py does.")

    def mesh(self):
        """Descent on a swing mesh, which is designed patch by patch."""
        self.row(f"{self.side**2} agents", "mesh", self.side)

    def mesh1024(self):
        """A larger mesh, against our own time on the smaller one."""
        base = self.row(f"{self.side**2} agents", "mesh", self.side)
        side = 32 if self.full else 20
        self.row(f"  {side**2} agents", "mesh", side, against=base)

    def workers(self):
        """The smaller mesh with its patches on two processes. It needs two idle cores."""
        one = self.row(f"{self.side**2} agents", "mesh", self.side)
        two = self.row("  two workers", "mesh", self.side, workers=2, against=one)
        if one and two and two.patch_seconds:
            label = f"  the patches alone, against {one.patch_seconds:.1f} s"
            ratio = one.patch_seconds / two.patch_seconds
            print(f"{label:<52}{two.patch_seconds:8.2f} s {ratio:6.3g} x")

    def posterior(self):
        """Descent under Posterior and Neighbours, from 500 noisy samples."""
        for agents in (14, 118) if self.full else (14,):
            self.row(f"{agents} buses", "posterior", agents, 50, POSTERIOR_COST)

    def agents(self):
        """The same on a small world."""
        agents = 300 if self.full else 40
        self.row(f"{agents} agents", "posterior", agents, 50, POSTERIOR_COST)

    def extension(self):
        """A user's copy of DecayRate against the built-in, on the chain of 4."""
        for label, options in ("refine", {"refine": True}), ("descent", {"method": "descent"}):
            base = self.row(f"{label}: built-in", "decay_rate", "chain 4", False, **options)
            self.row("  a user's copy", "decay_rate", "chain 4", True, against=base, **options)

    def modes(self):
        """The fixed-mode report, against one of our own SDPs."""
        base = self.row(f"{self.grid}: one SDP", "solve", self.grid, "lines", noisy=False)
        self.row("  fixed modes", "fixed_modes", self.grid, True, against=base)

    def samples(self):
        """A hundred times the samples, on the noisy chain of 7."""
        for label, job in ("set-up", "set_up"), ("SDP", "after_set_up"):
            few = 500 if self.full else 20
            base = self.row(f"{label}, {8 * few} samples", job, "chain 7", few)
            self.row(f"  {800 * few} samples", job, "chain 7", 100 * few, against=base)

    def log(self):
        """One long recording of 3 inputs and 3 outputs, and a tenth of it."""
        many = 400_000 if self.full else 40_000
        for samples in many // 10, many:
            self.row(f"{samples} samples", "long_log", samples)


def main():
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawTextHelpFormatter
    )
    parser.add_argument("--full", action="store_true", help="the sizes that the manual reports")
    parser.add_argument("--baseline", metavar="REV", help="a git revision to compare with")
    parser.add_argument("--grids", metavar="FOLDER", help="the folder of power_grids.py")
    parser.add_argument("section", nargs="*", help=f"default: {SECTIONS}\non request: {LONG}")
    arguments = parser.parse_args()
    if unknown := set(arguments.section) - {*SECTIONS.split(), *LONG.split()}:
        parser.error(f"unknown section {unknown.pop()!r}: choose from {SECTIONS} {LONG}")
    with tempfile.TemporaryDirectory() as folder:
        if arguments.baseline is not None:
            exported(arguments.baseline, folder)
        table = Table(arguments.full, arguments.baseline, Path(folder), arguments.grids)
        for name in arguments.section or SECTIONS.split():
            print(f"\n{name}: {getattr(table, name).__doc__}")
            getattr(table, name)()
    sys.exit(int(table.failed))


if __name__ == "__main__":
    main()
