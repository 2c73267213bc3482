"""Run the decoder's RQ worker: `python -m farlink_services.decoder`."""

from farlink.bus.worker import serve
from farlink.schemas.messages import Stage

from .job import decode

if __name__ == "__main__":
    serve("decoder", Stage.DECODE, decode)
