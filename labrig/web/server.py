"""The page's web server: its socket, its access control and its main loop."""

import asyncio
import errno
import gc
import ipaddress
import secrets
import socket
import sys
import threading
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import segno
import uvicorn
from starlette.applications import Starlette
from starlette.datastructures import MutableHeaders
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, RedirectResponse, Response
from starlette.types import ASGIApp, Receive, Scope, Send
from starlette.types import Message as AsgiMessage

from labrig.core.diagnostics import InputError
from labrig.core.fixes import PLACEHOLDER, SetOption
from labrig.core.messages import LANGUAGES, Message, translate
from labrig.web.routes import Routes, handle_input_error, handle_not_found
from labrig.web.sessions import SessionManager
from labrig.web.workspace import Workspace

if sys.platform == "linux":
    import fcntl

DEFAULT_PORT = 8316  # fixed, so that an open page reconnects to a restarted server

_PORT_ATTEMPT_COUNT = 20
_SIOCGIFADDR = 0x8915  # the Linux ioctl that returns an interface's address
_SECURITY_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; base-uri 'none'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
    "Cache-Control": "no-cache",
}


@dataclass
class RequestGuard:
    """ASGI middleware that accepts only same-origin requests: from localhost, or with `token` if it is set."""

    app: ASGIApp
    port: int
    token: str | None

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: AsgiMessage) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_SECURITY_HEADERS)
            await send(message)

        override_response = self._build_override_response(Request(scope)) if scope["type"] == "http" else None
        await (override_response or self.app)(scope, receive, send_with_headers)

    def _build_override_response(self, request: Request) -> Response | None:
        host = request.headers.get("host", "").lower()
        if not self._is_allowed_host(host.removesuffix(f":{self.port}")):
            return _build_forbidden_response(Message("Open the bench by the address that labrig printed."))
        is_cross_site = request.headers.get("sec-fetch-site", "none") not in ("none", "same-origin")
        if request.headers.get("origin", f"http://{host}") != f"http://{host}" or (
            is_cross_site and request.scope["path"] != "/"  # a link to the page itself may come from anywhere
        ):
            return _build_forbidden_response(Message("The bench answers only its own page."))
        cookie = f"labrig-{self.port}"  # a browser sends a host's cookies to all its ports
        if self.token and self._is_valid_token(request.query_params.get("token", "")) and request.scope["path"] == "/":
            response = RedirectResponse("/", 303)  # removes the token from the address bar
            response.set_cookie(cookie, self.token, httponly=True, samesite="lax")
            return response
        if self.token and not self._is_valid_token(request.cookies.get(cookie, "")):
            return _build_forbidden_response(Message("This bench needs its token. Scan the QR code that labrig shows."))
        return None

    def _is_allowed_host(self, host: str) -> bool:
        """Accept no host name except localhost, to prevent DNS rebinding."""
        try:
            return ipaddress.ip_address(host).is_loopback or bool(self.token)
        except ValueError:
            return host == "localhost"

    def _is_valid_token(self, text: str) -> bool:
        return secrets.compare_digest(text.encode(errors="replace"), (self.token or "").encode())


def _build_forbidden_response(reason: Message) -> Response:
    return PlainTextResponse("\n".join(translate(reason, language) for language in LANGUAGES), 403)


class _ListeningSocket(socket.socket):
    def accept(self) -> tuple[socket.socket, Any]:
        """Report a disconnected client as ConnectionAbortedError, the only error that asyncio does not log."""
        try:
            return super().accept()
        except OSError as error:
            if error.errno in (errno.ECONNRESET, errno.ENOTCONN):
                raise ConnectionAbortedError from error
            raise


def open_listener(port: int | None, *, share: bool) -> socket.socket:
    """Listen on `port`, or on the first free port from DEFAULT_PORT if it is None."""
    reason = ""
    for number in range(DEFAULT_PORT, DEFAULT_PORT + _PORT_ATTEMPT_COUNT) if port is None else [port]:
        try:
            listener = socket.create_server(("0.0.0.0" if share else "127.0.0.1", number))
        except OSError as error:
            reason = str(error.strerror).partition(" (")[0]
        else:
            listener.setsockopt(
                socket.IPPROTO_TCP, socket.TCP_NODELAY, 1
            )  # Nagle's algorithm delays a response by 40 ms
            return _ListeningSocket(fileno=listener.detach())
    cause = f"port {port or DEFAULT_PORT} cannot be used ({reason})."
    raise InputError("port-in-use", cause, "Choose another port.", alternatives=[SetOption("port", PLACEHOLDER)])


def list_local_addresses() -> list[str]:
    """List this computer's IPv4 addresses, without sending any packet."""
    addresses: list[str] = []
    if sys.platform == "linux":  # the host name usually resolves to loopback only
        with socket.socket(type=socket.SOCK_DGRAM) as probe:
            for _, name in socket.if_nameindex():
                with suppress(OSError):  # the interface has no address
                    reply = fcntl.ioctl(probe, _SIOCGIFADDR, name.encode().ljust(40, b"\0"))
                    addresses.append(socket.inet_ntoa(reply[20:24]))
    else:
        with suppress(OSError):
            addresses = socket.gethostbyname_ex(socket.gethostname())[2]
    return [address for address in addresses if not address.startswith(("127.", "169.254."))]


class BenchServer:
    """The web server of the bench page.

    `local_url` is for this computer. `shared_urls` are for other devices, the most likely one first.
    """

    def __init__(self, workspace: Workspace, listener: socket.socket, *, simulate: bool, share: bool) -> None:
        port = listener.getsockname()[1]
        token = secrets.token_urlsafe(16) if share else None
        url_suffix = f":{port}/?token={token}" if token else f":{port}/"
        self.local_url = f"http://127.0.0.1{url_suffix}"
        self.shared_urls = (
            [f"http://{host}{url_suffix}" for host in list_local_addresses() or ["127.0.0.1"]] if share else []
        )
        self.qr_code = segno.make_qr(self.shared_urls[0]) if share else None
        self._listener = listener
        self._sessions = SessionManager(workspace, simulate=simulate)
        image = self.qr_code.svg_data_uri(scale=8, light="#fff") if self.qr_code else None
        share_view = {"address": self.shared_urls[0], "code": image} if image else None
        routes = Routes(self._sessions, share_view, lambda: self._uvicorn.should_exit)
        handlers = {
            InputError: handle_input_error,
            404: handle_not_found,
            ClientDisconnect: lambda *_: Response(status_code=400),
        }
        app = RequestGuard(Starlette(routes=routes.build_routes(), exception_handlers=handlers), port, token)
        config = uvicorn.Config(
            app, log_level="error", lifespan="off", ws="none", proxy_headers=False, timeout_graceful_shutdown=5
        )
        self._uvicorn: uvicorn.Server = uvicorn.Server(config)

    def run(self) -> None:
        """Serve until Ctrl-C."""
        gc.freeze()  # prevents full collections from delaying the saving of a point
        stopped = threading.Event()

        def close_idle_sessions() -> None:
            while not stopped.wait(1):
                self._sessions.close_idle()

        threading.Thread(target=close_idle_sessions, daemon=True).start()
        try:
            # The default event loop on Windows closes the listener if a connection is aborted before it is accepted.
            with suppress(KeyboardInterrupt), asyncio.Runner(loop_factory=asyncio.SelectorEventLoop) as runner:
                runner.run(self._uvicorn.serve([self._listener]))
        finally:
            stopped.set()
            self._sessions.close()
