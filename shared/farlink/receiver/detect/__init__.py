"""Working out an unknown link from a recording: its file format, sync marker, codes and frame length."""
