"""Screening a recording for suspect samples.

Each test looks for a shape in one column, and then asks whether the inputs account for it. The
thresholds were set on the clean and spoilt logs of ``examples/measure/dirty_logs.py``.

Start at `scan`, which runs the tests in order. `extremes` first sets aside samples of an absurd
size. `outliers` finds dropouts and spikes, `frozen` finds stuck and clipped sensors, and
`resampling` finds rows that were held or interpolated. They judge a signal by the measures in
`column`, and ask `causes` what the inputs explain. `findings` holds the result and its wording, and
`picture` draws it.
"""
