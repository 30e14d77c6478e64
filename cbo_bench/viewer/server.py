"""The web server: on this machine's loopback address only, and with no way to publish the page."""

import contextlib
import io
import json
import logging
import socket
from collections.abc import Iterator

import viser
from viser._messages import RunJavascriptMessage

HOST = "127.0.0.1"
FIRST_PORT = 8080


class _LocalServer(viser.ViserServer):
    def request_share_url(self, verbose: bool = True) -> None:
        """viser's own would open a public relay at any page's request."""


def require_free(port: int | None) -> None:
    """Refuse a port that was asked for by number and is taken. viser would silently move to the next."""
    if port is None:
        return
    try:
        socket.create_server((HOST, port)).close()
    except OSError as error:
        cause = str(error.strerror).partition(" (")[0]
        raise ValueError(
            f"Cannot listen on port {port}: {cause}. Give another --port, or none for the first free one."
        ) from None


@contextlib.contextmanager
def serving(title: str, port: int | None) -> Iterator[viser.ViserServer]:
    """A server with an empty page. With no port, it takes the first free one from 8080."""
    require_free(port)
    logging.getLogger("websockets.server").setLevel(logging.CRITICAL)  # a tab that vanishes is no error
    with contextlib.redirect_stdout(io.StringIO()):  # viser's banner
        server = _LocalServer(HOST, FIRST_PORT if port is None else port, label=title, verbose=False)
    try:
        server.gui.configure_theme(show_logo=False, show_share_button=False)
        server.gui.main_panel.dock_right()
        # viser has no setting for the tab's title.
        server._websock_server.queue_message(RunJavascriptMessage(f"document.title = {json.dumps(title)}"))
        yield server
    finally:
        with contextlib.redirect_stdout(io.StringIO()):
            server.stop()
