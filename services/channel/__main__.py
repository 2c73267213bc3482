"""Run the channel's RQ worker: `python -m farlink_services.channel`."""

import gc

if __name__ == "__main__":
    gc.disable()  # until `serve` is ready: importing makes no garbage, and a restart should be quick
    from farlink.bus.worker import serve
    from farlink.schemas.messages import Stage

    from .job import transmit

    serve("channel", Stage.CHANNEL, transmit)
