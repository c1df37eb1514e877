"""Names and limits that the command line shows before torch is imported."""

PRESETS = (
    "objects",
    "objects-hq",
    "objects-deep",
    "defects",
    "paper",
    "paper-acos",
    "small-targets",
)
# Above the 200 megapixels of the largest phone cameras.
MAX_PIXELS = 250_000_000
