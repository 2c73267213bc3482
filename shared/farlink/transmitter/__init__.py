"""The transmitter: from a file to the symbols that a spacecraft or a ground station would send."""
