"""What a fit's residual says against the assumptions of a design.

Each p-value counts all the tests of its kind, by Bonferroni's bound.

*Offset.* Add a constant to the regressors, and test by Wilks's Λ whether it helps. If it does, at
p < 1e-8, the operating point is no equilibrium.

*Graph.* For each group, add the signals of one agent at a time. An agent that explains 5 % of the
residual (Λ < 0.95) at p < 1e-4 is a neighbour that the graph lacks.

*Dead time.* For each input, add one sample older than the lag at a time. Its share of an output's
residual r is (rᵀv)² / (‖r‖²·‖v − QQᵀv‖²), for the sample's column v and an orthonormal basis Q of
Z. The best sample must explain 5 % at p < 1e-4. It must also predict better than all of that
input's recent samples, or it is only the tail of a slow response.

*Whiteness*, which a confidence region assumes, has a portmanteau test.

1. Decorrelate the residual E, so that EᵀE = I.
2. Let S shift the equations by h samples within each episode, and take Cₕ = EᵀSE.
3. Fitting the regressors colours even a white error, which would make every large plant fail. With
   M = I − QQᵀ and ν degrees of freedom, Cₕ then has the mean μI, where μ = trace(MS) / ν. Each of
   its entries has about the variance σ² = ‖MSM − μM‖² / ν², in the Frobenius norm.
4. If the error is white, Σₕ ‖Cₕ − μI‖² / σ² is χ², with a degree of freedom for each entry.
"""

from __future__ import annotations

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import optimize, special

from topodsl.identification.equations import Equations, Group, once
from topodsl.identification.regression import EXACT_TOLERANCE, TINY, Fit, basis, least_squares
from topodsl.identification.significance import (
    MIN_NEW_SHARE,
    association,
    block_associations,
    bonferroni,
    wilks,
)
from topodsl.identification.windows import SHORT_LOG_ROWS

P_OFFSET = 1e-8
"""Below this p-value, the equations call for a constant."""
P_MISSING_REGRESSOR = 1e-4
"""An agent outside the graph, or an old input, counts only below this p-value."""
MIN_EXPLAINED_SHARE = 0.05
"""It must also explain this share of the residual, as a long log makes any effect significant."""
P_WHITE = 0.01
"""A p-value below this rejects whiteness."""

CENTRED_MEAN = 1e-3
"""A signal whose mean is at most this share of its deviation counts as centred."""
GRAPH_TEST_EQUATIONS = SHORT_LOG_ROWS
"""An effect that matters shows in a few thousand equations, so a long log is thinned to these."""
MAX_EDGES_NAMED = 5
"""A message names so many missing edges, and counts the others."""
MAX_DEAD_TIME = 60
"""The oldest input that the residual is tested against."""
MAX_SHIFT = 10
"""The residual is compared with itself up to so many samples earlier."""
MIN_EFFECTIVE_PAIRS = 4
"""A shift counts only if ν²σ², about the pairs of samples that the fit leaves, is at least this."""


class FailedTest(NamedTuple):
    """What the residual shows, and how to mend the ``option`` that is at fault."""

    option: str
    finding: str
    remedy: str

    def __str__(self) -> str:
        return f"{self.finding} {self.remedy}"


# Offset.


class _SidesWithConstant(NamedTuple):
    """A group's Z without any constant, the ``signal`` of each of its columns, Y, and ones."""

    signal: np.ndarray
    Z: np.ndarray
    Y: np.ndarray
    ones: np.ndarray


@once
def offset_test(equations: Equations) -> FailedTest | None:
    """A constant in the equations means that the operating point is no equilibrium.

    Where the level of the measured signals was not declared, the operating point need only be an
    equilibrium at some level that they took in the recording.
    """
    data = equations.data
    signals = equations.windows.signals[equations.plant_signals]
    if all(abs(signal.mean()) <= CENTRED_MEAN * signal.std() for signal in signals):
        return None  # It is the mean already, and nothing better can be advised.
    sides = [_sides_with_constant(equations, group) for group in equations.groups]

    def p_value_at(levels: np.ndarray) -> float:
        """The test with each signal counted from its level."""
        p_values = []
        for signal, Z, Y, ones in sides:
            p_values.append(association(Y, ones, basis(Z - ones * levels[signal]), equations.count))
        return bonferroni(p_values)

    p_value = p_value_at(np.zeros(len(equations.windows.signals)))
    if p_value < P_OFFSET and equations.has_measured and data.measured_rule == "assumed":
        p_value = max(p_value, p_value_at(_resting_levels(equations, sides)))
    if p_value >= P_OFFSET:
        return None

    if "first" in data.offset_rule:
        declared = 'the first row, by offset="first"'
    elif any(data.offset_rule):
        declared = "the declared `offset`"
    else:
        declared = "zero, as no `offset` is declared"
    return FailedTest(
        option="offset",
        finding=(
            f"The operating point ({declared}) is no equilibrium: the equations call for a "
            f"constant (p = {p_value:.2g})."
        ),
        remedy='Pass offset="mean", or an equilibrium (u0, y0).',
    )


def _sides_with_constant(equations: Equations, group: Group) -> _SidesWithConstant:
    windows = equations.windows
    varying = group.columns[equations.regressors.signal[group.columns] != windows.constant]
    columns = equations.columns(Group(group.rows, varying)).beside(windows.constant_column())
    Z, Y, ones = np.hsplit(equations.condensed(columns), [len(varying), -1])
    return _SidesWithConstant(signal=columns.signal[: len(varying)], Z=Z, Y=Y, ones=ones)


def _resting_levels(equations: Equations, sides: list[_SidesWithConstant]) -> np.ndarray:
    """The levels of the measured signals, within their range, that leave the least constant.

    Counting them from the levels v turns the fitted constant c into c + Gv, where G sums each
    signal's coefficients. That is minimised by bounded least squares, each output over its noise.
    """
    signals = equations.windows.signals
    m = equations.layout.m
    measured = np.arange(m + equations.layout.p, equations.windows.constant)
    candidates = np.append(m + equations.exogenous.rows, measured)
    moving = np.array([j for j in candidates if np.ptp(signals[j]) > 0], dtype=int)
    rows = []
    for signal, Z, Y, ones in sides:
        Z = np.hstack([Z, ones])
        sizes = np.maximum(np.linalg.norm(Z, axis=0), TINY)
        psi = np.linalg.lstsq(Z / sizes, Y)[0] / sizes[:, None]
        rounding = EXACT_TOLERANCE * np.linalg.norm(Y, axis=0)
        noise = np.linalg.norm(Y - Z @ psi, axis=0) + rounding + TINY
        gains = psi[:-1].T @ (signal[:, None] == moving)
        rows.append(np.column_stack([gains, -psi[-1]]) / noise[:, None])

    levels = np.zeros(len(signals))
    if moving.size:
        low = signals[moving].min(axis=1)
        high = signals[moving].max(axis=1)
        span = high - low
        gains, target = np.hsplit(np.vstack(rows), [-1])
        solution = optimize.lsq_linear(
            gains * span, target[:, 0], bounds=(low / span, high / span), method="bvls"
        )
        levels[moving] = span * solution.x
    return levels


# Graph.


@once
def graph_test(equations: Equations) -> FailedTest | None:
    """An agent that helps to predict another is missing from that one's neighbours."""
    edges = _missing_edges(equations)
    if not edges:
        return None
    label = equations.layout.label
    named = ", ".join(f"({label(j)!r}, {label(i)!r})" for j, i in edges[:MAX_EDGES_NAMED])
    if len(edges) > MAX_EDGES_NAMED:
        named += f" and {len(edges) - MAX_EDGES_NAMED} more"
    return FailedTest(
        option="prior",
        finding=(
            "The data contradicts the graph of Neighbours: the first agent helps to predict the "
            f"second in {named}."
        ),
        remedy="Add these edges to the graph.",
    )


def _missing_edges(equations: Equations) -> list[tuple[int, int]]:
    """Pairs (j, i) outside the graph where the signals of j explain the residual of i the most.

    Each group gives at most one, and the strongest come first.
    """
    if not equations.has_graph:
        return []
    unknowns = max(len(group.columns) for group in equations.groups)
    equations = equations.thinned(max(GRAPH_TEST_EQUATIONS, 10 * unknowns))
    layout = equations.layout
    agent_bases = _agent_bases(equations)
    tests = layout.agents * len(equations.groups)
    edges = []
    for group in equations.groups:
        Z, Y = equations.written_out(group)
        known = basis(Z)
        residual = basis(Y, known)
        if not residual.size:
            continue
        p_values, wilks_lambda = block_associations(residual, known, agent_bases)
        j = int(np.lexsort((wilks_lambda, p_values))[0])
        if p_values[j] * tests < P_MISSING_REGRESSOR and wilks_lambda[j] < 1 - MIN_EXPLAINED_SHARE:
            i = int(layout.output_owner[group.rows[0]])
            edges.append((wilks_lambda[j], j, i))
    return [(j, i) for _, j, i in sorted(edges)]


def _agent_bases(equations: Equations) -> np.ndarray:
    """A basis of each agent's regressors, padded with zeros and indexed [row, agent, column]."""
    layout = equations.layout
    column_owner = np.append(layout.owner, layout.input_owner)
    used = np.unique(np.concatenate([group.columns for group in equations.groups]))
    used = used[~equations.is_measured[used]]
    bases = np.zeros((equations.count, layout.agents, np.bincount(column_owner[used]).max()))
    for agent in range(layout.agents):
        columns = equations.regressors.at(used[column_owner[used] == agent])
        agent_basis = basis(equations.windows.written_out(equations.samples, columns))
        bases[:, agent, : agent_basis.shape[1]] = agent_basis
    return bases


# Dead time.


def dead_time_test(equations: Equations) -> FailedTest | None:
    """An old input that explains the residual calls for a longer `input_lag`."""
    ages = dead_times(equations)
    if not ages:
        return None
    return FailedTest(
        option="input_lag",
        finding=(
            f"The input of {ages[-1]} samples back explains part of the residual, as under dead "
            f"time, but the inputs reach back only {equations.layout.lag}."
        ),
        remedy=f"Pass Plant(input_lag={ages[-1]}).",
    )


@once
def dead_times(equations: Equations) -> list[int]:
    """The ages beyond the lag at which an input first acts on an output, in rising order."""
    oldest = min(MAX_DEAD_TIME, equations.windows.longest_episode // 2)
    ages = np.arange(equations.layout.lag + 1, oldest + 1)
    if equations.layout.lags is None or not len(ages):
        return []
    late_ages: set[int] = set()
    for group, fit in zip(equations.groups, equations.fits, strict=True):
        late_ages.update(_late_inputs(equations, group, fit, ages))
    return sorted(late_ages)


def _late_inputs(equations: Equations, group: Group, fit: Fit, ages: np.ndarray) -> list[int]:
    """For each of the group's inputs and outputs that dead time parts, which of the ``ages``."""
    inputs = equations.acting_inputs(group)
    width = len(group.columns)
    p = len(group.rows)
    shares = _explained_shares(equations, group, fit, inputs, ages)
    tests = shares.size * len(equations.groups)
    # These are indexed [output, input].
    best_age = shares.argmax(axis=1)
    best_share = shares.max(axis=1)
    p_values = tests * wilks(1 - best_share, targets=1, added=1, freedom=fit.freedom)
    significant = (best_share > MIN_EXPLAINED_SHARE) & (p_values < P_MISSING_REGRESSOR)
    pairs = np.argwhere(significant)
    if not len(pairs):
        return []

    # Fit each output again, with the old sample in place of all that input's recent ones.
    older = equations.input_columns(inputs, ages)
    suspects = older.at(best_age[significant] * len(inputs) + pairs[:, 1])
    columns = equations.columns(group).beside(suspects)
    condensed = equations.windows.condensed(equations.samples, columns)
    Z, Y, old_samples = np.hsplit(condensed, [width, width + p])
    late_ages = []
    for (output, source), old_sample in zip(pairs, old_samples.T, strict=True):
        is_other_signal = equations.channel[group.columns] != inputs[source]
        regressors = np.column_stack([Z[:, is_other_signal], old_sample])
        refit_scatter = least_squares(regressors, Y[:, [output]], equations.count).scatter[0, 0]
        if refit_scatter < fit.scatter[output, output]:
            late_ages.append(int(ages[best_age[output, source]]))
    return late_ages


def _explained_shares(
    equations: Equations, group: Group, fit: Fit, inputs: np.ndarray, ages: np.ndarray
) -> np.ndarray:
    """The share of a residual that one old sample would explain, indexed [output, age, input]."""
    width = len(group.columns)
    p = len(group.rows)
    older = equations.input_columns(inputs, ages)
    # For each old sample v: Qᵀv above rᵀv, and ‖v‖².
    products = np.zeros((width + p, len(older.age)))
    squared_norms = np.zeros(len(older.age))
    for piece in equations.pieces(equations.columns(group).beside(older)):
        Z, Y, V = np.hsplit(piece, [width, width + p])
        products += np.hstack([Z @ fit.whitener.T, Y - Z @ fit.psi.T]).T @ V
        squared_norms += np.einsum("kj,kj->j", V, V)

    # A divisor that is only rounding becomes infinite, so that its share is zero.
    squares = products**2 / np.where(squared_norms > 0, squared_norms, np.inf)
    new_share = 1 - squares[:width].sum(axis=0)
    new_share = np.where(new_share > MIN_NEW_SHARE, new_share, np.inf)
    energy = np.diag(fit.scatter)
    energy = np.where(energy > 1e-18 * np.sum(fit.Y**2, axis=0), energy, np.inf)
    shares = squares[width:] / energy[:, None] / new_share
    return shares.reshape(p, len(ages), len(inputs))


# Whiteness.


@once
def whiteness(equations: Equations) -> float:
    """The p-value of a portmanteau test that the residual is white, over all groups."""
    pairs = zip(equations.groups, equations.fits, strict=True)
    return bonferroni([_portmanteau(equations, group, fit) for group, fit in pairs])


def _portmanteau(equations: Equations, group: Group, fit: Fit) -> float:
    """The p-value for one group."""
    width = len(group.columns)
    to_basis = _orthonormalising(fit)
    rank = to_basis.shape[1] - width
    columns = equations.columns(group)
    steps = equations.windows.step[equations.samples]
    QE = None if equations.is_long else np.hstack([fit.Z, fit.Y]) @ to_basis

    def shifted_blocks(shift: int, paired: np.ndarray) -> Iterable[tuple[np.ndarray, np.ndarray]]:
        """Blocks of the rows ``paired`` of [Q E], each with the rows ``shift`` samples before."""
        if QE is not None:
            return [(QE[paired], QE[paired - shift])]
        first = equations.first_step + shift
        both = columns.delayed(0, first).beside(columns.delayed(shift, first))
        equations.windows.prepare(equations.samples, both)
        half = len(to_basis)
        return (
            (piece[:, :half] @ to_basis, piece[:, half:] @ to_basis)
            for piece in equations.pieces(both)
        )

    chi_square = 0.0
    entries = 0
    # The longest shift goes first, so that a long log's window serves all the others.
    for shift in range(min(MAX_SHIFT, fit.freedom // 5), 0, -1):
        paired = np.flatnonzero(steps >= equations.first_step + shift)
        products = np.zeros((width + rank, width + rank))  # [Q E]ᵀ S [Q E]
        leverage = 0.0  # ‖SQ‖² + ‖SᵀQ‖²
        for later, earlier in shifted_blocks(shift, paired):
            products += later.T @ earlier
            leverage += np.sum(earlier[:, :width] ** 2) + np.sum(later[:, :width] ** 2)
        mean = -np.trace(products[:width, :width]) / fit.freedom
        effective_pairs = len(paired) - leverage + np.sum(products[:width, :width] ** 2)  # ‖MSM‖²
        effective_pairs -= fit.freedom * mean**2
        if effective_pairs >= MIN_EFFECTIVE_PAIRS:
            deviation = products[width:, width:] - mean * np.eye(rank)
            chi_square += np.sum(deviation**2) * fit.freedom**2 / effective_pairs
            entries += rank**2
    return float(special.chdtrc(entries, chi_square)) if entries else 1.0


def _orthonormalising(fit: Fit) -> np.ndarray:
    """The map from [Z Y] to [Q E]: an orthonormal basis of Z, and one of the residual.

    E leaves out what is only rounding: an output that fits exactly, or one that repeats others.
    """
    norms = np.sqrt(np.diag(fit.scatter))
    is_noisy = norms > 1e-13 * np.linalg.norm(fit.Y, axis=0)
    scale = 1 / np.where(is_noisy, norms, np.inf)
    _, values, Vt = np.linalg.svd(fit.residual * scale, full_matrices=False)
    kept = values > 1e-8
    decorrelating = scale[:, None] * Vt[kept].T / values[kept]

    p, width = fit.psi.shape
    to_basis = np.zeros((width + p, width + decorrelating.shape[1]))
    to_basis[:width, :width] = fit.whitener.T
    to_basis[:width, width:] = -fit.psi.T @ decorrelating
    to_basis[width:, width:] = decorrelating
    return to_basis
