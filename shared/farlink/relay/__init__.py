"""The live link: programs' own traffic, framed, coded, noised and delayed."""
