"""The largest study that is accepted. Each limit is far above real use and is checked at once."""

BINS = 2_000
THRESHOLDS = 1_000
INPUTS = 1_000
FIELD_POINTS = 20_000_000
DERIVATIVES = 100_000  # of one run: its responses times its inputs
RESPONSES = 100_000  # of one run: a thousand runs then take 800 MB
OUTPUTS = 64  # each has chains and a surrogate of its own
OBSERVED = 64  # responses: each has a surrogate of its own
LISTED = 100_000  # values of a choice, or edges of a histogram
JOINT_INPUTS = 100  # of a law given as a log-density
CHAINS = 1_000_000
WAVE = 100_000
FAILURE_VALUES = 100  # each is compared with every y
RANKS = 1_000_000
COUNT = 10**15  # of anything else that is counted: budget, samples, iterations
SMALLEST_TAIL = 1e-100
SMALLEST_TARGET = 1e-25  # the chains of a design go to 1e-30, and need room beyond it
DESIGNS = 3  # inputs: each doubles the corners of their span, all of which are sampled
STUDY_BYTES = 16 * 2**20
CSV_BYTES = 128 * 2**20
CSV_ROWS = 200_000
