"""Run the encoder's RQ worker: `python -m farlink_services.encoder`."""

from farlink.bus.worker import serve
from farlink.schemas.messages import Stage

from .job import encode

if __name__ == "__main__":
    serve("encoder", Stage.ENCODE, encode)
