"""Tests of a recording for suspect samples.

Each test looks for a shape in one column, and then asks whether the inputs account for it. The
thresholds were set on the clean and spoilt logs of ``examples/measure/dirty_logs.py``.
"""
