"""Blind detection of a link's parameters: a recording's symbol format, sync marker, codes and frame length.

detector            buffers the recording, and decides when a hypothesis is good enough
  window_search     tries everything below on one window of it
    file_format       which symbol formats the bytes could be
    frame_dumps       transfer frames that are already decoded
    sync_search       the convolutional code, NRZ-M and the attached sync marker (ASM)
    code_search       the block code, frame length and randomizer behind the ASMs
    check_bytes       Reed-Solomon check bytes that do not decode, given the level from `noise`
    hypothesis        the result, with its codes as `code_parameters`, and the flags that would repeat it
"""
