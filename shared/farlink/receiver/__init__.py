"""From a recording to frames and packets. `pipeline.py` lists the stages, and `detect/` works out an unknown link."""
