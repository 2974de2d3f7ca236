"""The package's own limits that tests lower, so that a small case takes the path of a large one.

Tests set them through the ``shrink`` fixture, by these names. So when a constant moves or is
renamed, only this table changes.
"""

CONSTANTS = {
    # numerics
    "numbers_never_checked": ["numerics.memory._UNCHECKED_NUMBERS"],
    "sparse_products_from": ["numerics.products.MIN_SPARSE_SIZE"],
    "compiled_products_from": ["numerics.products.MIN_COMPILED_WORK"],
    "single_precision_from": ["numerics.sdp.schur.SINGLE_PRECISION_FROM"],
    "more_correctors_from": ["numerics.sdp.native.MORE_CORRECTORS_FROM"],
    "worker_grace_seconds": ["numerics.workers._GRACE"],
    "worker_silence_seconds": ["numerics.workers._LONGEST_SILENCE"],
    # data
    "file_cells": ["data.files.guards.MAX_CELLS"],
    "file_bytes": ["data.files.guards.MAX_BYTES"],
    "batch_cells": ["data.files.rows.BATCH_CELLS"],
    # margins
    "screened_outages_from": ["analysis.outage_screen.FEWEST_STATES"],
    "screened_terms_per_entry": ["analysis.outage_screen.TERMS_PER_ENTRY"],
    "inputs_probed_at_once": ["analysis.disk_probe.MOST_INPUTS"],
    "states_with_a_quick_margin": ["results.robustness.MOST_STATES"],
    # identification
    "short_log_rows": [
        "identification.windows.SHORT_LOG_ROWS",
        "identification.equations.SHORT_LOG_ROWS",
    ],
    "block_numbers": ["identification.windows.BLOCK_NUMBERS"],
    "minimax_entries": ["identification.worst_case.MINIMAX_ENTRIES"],
    "minimax_equations_per_round": ["identification.worst_case.EQUATIONS_PER_ROUND"],
    # synthesis
    "warm_start_bytes": ["synthesis.search.pool._WARM_START_BYTES"],
    "descent_evaluations": ["synthesis.descent.link_search.EVALUATIONS"],
    "large_from_states": ["synthesis.descent.objective.LARGE_STATES"],
    "always_both_ends_to_states": ["synthesis.descent.both_ends.SMALL_STATES"],
    "followed_from_states": ["synthesis.descent.objective.FEWEST_STATES_TO_FOLLOW"],
    "workers_from_states": ["synthesis.descent.objective.FEWEST_STATES_FOR_WORKERS"],
    "refinement_evaluations": ["synthesis.descent.refinement.RESTART_EVALUATIONS"],
    "cheap_sdp_work": ["synthesis.descent.operating_point.CHEAP_SDP_WORK"],
    "patches_from_states": ["synthesis.descent.patches.run.FEWEST_STATES"],
    "patch_work_share": ["synthesis.descent.patches.run.MOST_WORK_SHARE"],
    "patch_reaches": ["synthesis.descent.patches.run.REACHES"],
    "patch_excess_cost": ["synthesis.descent.patches.run.MOST_EXCESS_COST"],
    "core_states": ["synthesis.descent.patches.partition.CORE_STATES"],
}
