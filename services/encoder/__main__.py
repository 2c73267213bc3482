"""Run the encoder's RQ worker: `python -m farlink_services.encoder`."""

import gc

if __name__ == "__main__":
    gc.disable()  # until `serve` is ready: importing makes no garbage, and a restart should be quick
    from farlink.bus.worker import serve
    from farlink.schemas.messages import Stage

    from .job import encode

    serve("encoder", Stage.ENCODE, encode)
