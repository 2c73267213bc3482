"""From bits to constellation points and back. Nothing here knows a channel or a standard's framing."""
