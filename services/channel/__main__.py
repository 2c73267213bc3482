"""Run the channel's RQ worker: `python -m farlink_services.channel`."""

from farlink.bus.worker import serve
from farlink.schemas.messages import Stage

from .job import transmit

if __name__ == "__main__":
    serve("channel", Stage.CHANNEL, transmit)
