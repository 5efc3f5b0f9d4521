"""The largest study that is accepted. Each limit is far above real use and is checked at once."""

INPUTS = 1_000  #: Inputs, with the modes of fields.
JOINT_INPUTS = 100  #: Inputs under a log-density.
DESIGNS = 3  #: Design inputs. Each doubles the corners of their span, all of which are sampled.
LISTED = 100_000  #: Values of a choice, or edges of a histogram.
FIELD_POINTS = 20_000_000  #: Points of a random field.
RESPONSES = 100_000  #: Responses of one run. A thousand runs then take 800 MB a rank.
DERIVATIVES = 100_000  #: Derivatives of one run: its responses times its inputs.
FAILURE_VALUES = 100  #: Entries of `failure_values`. Each is compared with every y.
OUTPUTS = 64  #: Outputs. Each has chains and a surrogate of its own.
OBSERVED = 64  #: Observed responses. Each has a surrogate of its own.
BINS = 2_000  #: Bins of an output.
THRESHOLDS = 1_000  #: Thresholds of an output.
SMALLEST_TAIL = 1e-100  #: The smallest `tail`.
SMALLEST_TARGET = 1e-25  #: The smallest `target`. A design's chains go to 1e-30, and need room.
COUNT = 10**15  #: Anything else that is counted, such as the budget.
STUDY_BYTES = 16 * 2**20  #: Bytes of a study file.
CSV_BYTES = 128 * 2**20  #: Bytes of a table.
CSV_ROWS = 200_000  #: Rows of a table.
