"""Run the gateway under uvicorn: `python -m farlink_services.gateway`."""

import gc
import logging
import os
import socket
import sys

import uvicorn
from farlink.bus.logs import log_as_json
from farlink.errors import FarlinkError
from farlink.settings import load_settings
from farlink.stack.services import SOCKET_VARIABLE, listen
from farlink.subprocesses import exit_with_parent


class _Server(uvicorn.Server):
    """A uvicorn server that answers all long polls at shutdown, rather than waiting for them."""

    async def shutdown(self, sockets: list[socket.socket] | None = None) -> None:
        self.config.app.state.service.long_polls.close()  # type: ignore[union-attr]
        await super().shutdown(sockets)


def main() -> None:
    """Serve on the socket inherited from `farlink up`, or else on the configured host and port."""
    exit_with_parent()
    log_as_json("gateway")
    gc.disable()  # importing makes no garbage, and a restart should be quick
    from .app import create_app

    try:
        settings = load_settings()
        app = create_app(settings)
        inherited = os.environ.get(SOCKET_VARIABLE)
        listener = socket.socket(fileno=int(inherited)) if inherited else listen(settings)
    except FarlinkError as error:
        logging.getLogger("farlink.gateway").error("%s", error)
        sys.exit(2)
    config = uvicorn.Config(
        app, log_config=None, access_log=False, server_header=False, timeout_graceful_shutdown=3, timeout_keep_alive=75
    )
    gc.freeze()  # or every full collection walks all that was imported
    gc.enable()
    _Server(config).run([listener])


if __name__ == "__main__":
    main()
