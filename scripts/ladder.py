"""One picture at one low Eb/N0, under each rung of the ladder from uncoded to LDPC."""

import sys

import farlink
from farlink.reports.contact_sheet import save_contact_sheet

CHANNEL = "awgn:ebn0_db=2"
CODES = ("uncoded", "hamming-7-4", "golay-24-12", "reed-muller-32-6", "conv", "rs-conv", "turbo", "ldpc:k=4096")

if len(sys.argv) != 3:
    sys.exit("usage: python scripts/ladder.py PICTURE OUT.png")
save_contact_sheet([farlink.send(sys.argv[1], code, CHANNEL) for code in CODES], sys.argv[2], columns=4, zoom=(1, 1))
