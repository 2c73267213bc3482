"""Low-density parity-check codes: those of CCSDS, and the code of any matrix that a user gives."""
