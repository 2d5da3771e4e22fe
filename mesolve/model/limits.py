"""Limits on a scheme. docs/schemes.md states each of them."""

MAX_TEXT_BYTES = 1_000_000
MAX_NESTING = 50
MAX_DEPTH = 200  # of an expression's tree; a sum or product of n terms is n deep
MAX_TERMS = 20_000  # in one line, and in one expression once abbreviations are written out
MAX_TOTAL_TERMS = 500_000
MAX_REACTIONS = 2_000
MAX_SPECIES = 200
MAX_COEFFICIENT = 1_000_000
MAX_REACTANTS = 1_000
MAX_COUNT = 10**15
