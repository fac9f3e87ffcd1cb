"""The sizes past which a formula is refused, before time or memory is spent on it."""

FORMULA_LENGTH = 20_000  # characters
EXPRESSION_LENGTH = 2_000  # characters of one call such as I(...), or of the left side
NESTING = 100  # levels of brackets and chained operators
CALL_NESTING = 10
INTERACTION_ORDER = 8  # variables in one term
COLUMNS = 2_000  # fixed-effect columns, and terms of a formula
EFFECTS = 50  # columns to the left of one bar
GROUP_TERMS = 100
BARE_LEVELS = 1_000  # levels of a text predictor that is not wrapped in C()
TABLE_ENTRIES = 20_000_000  # combinations of levels × columns, in one interaction of factors
DEGREE = 20  # of poly() and bs()
KNOTS = 200
SEQUENCE = 10_000  # values of seq(), and intervals of cut()
GATHERED_VALUES = 5_000_000  # distinct values collected from partitions to place the knots of cr() and cc()
