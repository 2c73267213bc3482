import logging
import os
import socket
import sys

import uvicorn
from farlink.bus.lifeline import exit_with_parent
from farlink.bus.logs import log_as_json
from farlink.bus.stack import SOCKET_VARIABLE, listen
from farlink.errors import FarlinkError
from farlink.settings import load_settings

from .app import create_app


def main() -> None:
    exit_with_parent()
    log_as_json("gateway")
    try:
        settings = load_settings()
        app = create_app(settings)
        inherited = os.environ.get(SOCKET_VARIABLE)
        listener = socket.socket(fileno=int(inherited)) if inherited else listen(settings)
    except FarlinkError as error:
        logging.getLogger("farlink.gateway").error("%s", error)
        sys.exit(2)
    config = uvicorn.Config(app, log_config=None, access_log=False, timeout_graceful_shutdown=1, timeout_keep_alive=75)
    uvicorn.Server(config).run([listener])


if __name__ == "__main__":
    main()
