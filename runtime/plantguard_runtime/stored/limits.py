"""The largest design that a file may hold."""

MOST_MEMORY, MOST_LAGS = 48, 16  # entries, and samples of each channel: they bound the work in one sample
MOST_PLAN, MOST_PLAN_ROWS = 48, 6000  # the same
MOST_MARGIN = 100.0  # no design survives that much, so more is a slip
MOST_SWITCHED, MOST_VALUES = 2, 5  # the guard may try every combination of their values in one sample
MOST_SUMS = 256  # entries of the state of the error sums, and tests on it
MOST_BRIDGE = 10  # samples: the model alone is not trusted for longer
