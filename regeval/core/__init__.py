"""The small module: the papers' measures, on stacks, with no files and no pages.

`texture`, `specificity`, `shuffle` and `overlap` each open with their formula in a few lines of
NumPy. Below it stands the chunked form that does the work, and a test holds the two equal.
"""

N_SAMPLES = 50_000  # the default; it stands here so that `regeval --help` need not load NumPy
