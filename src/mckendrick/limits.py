"""Sizes past which input is refused. docs/limits.md lists them for users."""

from .errors import ModelError

EXPRESSION_LENGTH = 10_000  # characters
EXPRESSION_DEPTH = 200  # nested operations in one expression
MODEL_TEXT = 200_000  # characters in all expressions of one model
OPERATIONS = 300_000  # in all rates of one model, with parameters and contact matrices written out
PARAMETERS = 2_000
COMPARTMENTS = 200
CLOCKS = 200
STRATA = 16
LABELS = 1_000  # of one stratum
MEMBERS = 5_000  # compartments, once for each cell of their strata
LINKS = 50_000  # flows, once for each cell of their strata and each entry of a migration matrix
FLOWS = 2_000
BANDS = 20_000  # in Bands or a Schedule
CONTACT_BANDS = 200
KERNEL_RANK = 120  # products of two functions of age that make up one Kernel
ARRAY = 50_000_000  # numbers in any one argument
JUMPS = 50_000  # ages or times at which the rates of one model jump
CROSSINGS = 10_000  # of thresholds in the state, in one pass over the time span of a model without a clock
SWITCHES = 2_000  # in the state, in a model without a clock
FILE_BYTES = 64 * 2**20
OUTPUT_TIMES = 1_000_000
PROGRAM_LENGTH = 2_000_000  # operations in one register program
DRIVES = 1_000  # births and forces of infection, the latter once for each contact band
CYCLE = 60  # densities on one clock that all lead to each other, in a steady state
TABLE_VALUES = 60_000_000  # doubles held by one trajectory solve
TIME_STEPS = 4_000_000  # in one pass over the time span
COHORT_STEPS = 3e10  # cohorts x compartments x time steps, in one pass over the time span
SMALLEST_RTOL = 1e-12


def require(count: int, most: int, what: str, hint: str = "") -> None:
    """Refuse a `count` of `what` that is above `most`."""
    if count > most:
        raise ModelError(f"there are {count:,} {what}; the limit is {most:,}.{hint}")
