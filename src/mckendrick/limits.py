"""Sizes past which input is refused. docs/limits.md lists them for users."""

EXPRESSION_LENGTH = 10_000  # characters
EXPRESSION_DEPTH = 200  # nested operations in one expression
PARAMETERS = 2_000
COMPARTMENTS = 200
FLOWS = 2_000
BANDS = 20_000  # in Bands or a Schedule
CONTACT_BANDS = 200
JUMPS = 50_000  # ages or times at which the rates of one model jump
FILE_BYTES = 64 * 2**20
OUTPUT_TIMES = 1_000_000
PROGRAM_LENGTH = 2_000_000  # operations in one register program
TABLE_VALUES = 60_000_000  # doubles held by one trajectory solve
TIME_STEPS = 4_000_000  # in one pass over the time span
COHORT_STEPS = 3e10  # cohorts x compartments x time steps, in one pass over the time span
SMALLEST_RTOL = 1e-12
