"""The web server. It has a thread and a loop of its own, so no page can hold up the car's."""

import asyncio
import hmac
import itertools
import threading
from collections.abc import AsyncIterator, Iterator
from contextlib import aclosing, contextmanager, suppress
from pathlib import Path
from typing import Any, Protocol

import msgspec
from aiohttp import web
from aiohttp.typedefs import Handler

from jitney.config import DashboardConfig
from jitney.dashboard import address, camera
from jitney.dashboard.actions import AnyAction, Seek, Steer
from jitney.dashboard.tiles import Tiles
from jitney.errors import InputError

API_VERSION = 1
PAGE = Path(__file__).parent / "page"
FRAME_S, FRAMES_PER_CONDITION = 0.125, 8
TILE_EVERY_S = 0.015
LARGEST_MESSAGE, MOST_PAGES = 64 * 1024, 32
HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; frame-ancestors 'none'",
    "Referrer-Policy": "same-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}


class Source(Protocol):
    tiles: Tiles

    def motion(self) -> dict[str, Any]: ...

    def condition(self) -> dict[str, Any]: ...

    async def do(self, action: AnyAction, who: object) -> None: ...

    async def leave(self, who: object) -> None: ...


@contextmanager
def serving(source: Source, config: DashboardConfig, ports: list[int]) -> Iterator[str]:
    """On the first of the ports that is free. Gives the address."""
    loop, secret = asyncio.new_event_loop(), address.token()
    runner = web.AppRunner(
        _Server(source, secret, config).app, access_log=None, shutdown_timeout=0.2
    )
    thread = threading.Thread(target=loop.run_forever, name="dashboard", daemon=True)
    thread.start()

    async def start() -> int:
        await runner.setup()
        for port in ports:
            try:
                await web.TCPSite(runner, config.host, port).start()
                break
            except OSError:
                if port == ports[-1]:
                    raise
        return int(runner.addresses[0][1])

    try:
        try:
            port = asyncio.run_coroutine_threadsafe(start(), loop).result()
        except OSError as error:
            raise InputError(
                f"The dashboard cannot listen on {config.host}, port {ports[0]} "
                f"({error.strerror}). Check [dashboard] host, or give another --port."
            ) from None
        yield address.announce(config.host, port, secret)
    finally:
        with suppress(TimeoutError):
            asyncio.run_coroutine_threadsafe(runner.cleanup(), loop).result(timeout=3)
        loop.call_soon_threadsafe(loop.stop)
        thread.join()


class _Server:
    def __init__(self, source: Source, secret: str, config: DashboardConfig) -> None:
        self._source, self._secret = source, secret
        self._has_camera = config.camera and camera.is_there()
        self._pages: set[asyncio.Event] = set()
        self._motion = self._condition = ""
        self._changed = False
        self._tile_turn = asyncio.Lock()
        self.app = web.Application(middlewares=[self._admit], client_max_size=LARGEST_MESSAGE)
        self.app.cleanup_ctx.append(self._framing)
        self.app.add_routes(
            [
                web.get("/{token}/api/state", self._state),
                web.post("/{token}/api/do", self._do),
                web.get("/{token}/api/socket", self._socket),
                web.get(r"/{token}/api/tile/{column:-?\d{1,6}}/{row:-?\d{1,6}}", self._tile),
                web.get("/{token}/api/camera", self._camera),
                web.get(r"/{token}/{name:(\w+\.(?:js|css))?}", self._file),
            ]
        )

    @web.middleware
    async def _admit(self, request: web.Request, handler: Handler) -> web.StreamResponse:
        given = request.path.split("/")[1] if request.path.startswith("/") else ""
        if not hmac.compare_digest(given.encode(errors="replace"), self._secret.encode()):
            raise web.HTTPForbidden(text="Use the whole address that the car printed.")
        if request.headers.get("Origin", f"//{request.host}").partition("//")[2] != request.host:
            raise web.HTTPForbidden(text="Only the car's own page may do this.")
        if request.path == f"/{given}":
            raise web.HTTPFound(f"/{given}/")
        response = await handler(request)
        if not response.prepared:
            response.headers.update(HEADERS)
        return response

    async def _framing(self, _: web.Application) -> AsyncIterator[None]:
        task = asyncio.create_task(self._make_frames())
        yield
        task.cancel()

    async def _make_frames(self) -> None:
        """Each is encoded once, for every page."""
        for number in itertools.count():
            await asyncio.sleep(FRAME_S)
            if not self._pages:
                continue
            if self._changed or number % FRAMES_PER_CONDITION == 0:
                self._changed, self._condition = False, _encoded(self._full_condition())
            self._motion = _encoded(self._source.motion())
            for page in list(self._pages):
                page.set()
                await asyncio.sleep(0.003)  # so that the car's thread never waits for them all

    def _full_condition(self) -> dict[str, Any]:
        return self._source.condition() | {"version": API_VERSION, "camera": self._has_camera}

    async def _state(self, _: web.Request) -> web.Response:
        return web.json_response(text=_encoded(self._full_condition() | self._source.motion()))

    async def _do(self, request: web.Request) -> web.Response:
        if refusal := await self._act(await request.read(), request.remote):
            raise web.HTTPBadRequest(text=refusal)
        return web.json_response({"done": True})

    async def _act(self, message: bytes | str, who: object) -> str:
        """Why it was refused, if it was."""
        try:
            action = msgspec.json.decode(message, type=AnyAction)
            await self._source.do(action, who)
        except (msgspec.DecodeError, UnicodeError, RecursionError, InputError) as error:
            return str(error)[:300]
        self._changed |= not isinstance(action, Steer | Seek)
        return ""

    async def _socket(self, request: web.Request) -> web.WebSocketResponse:
        if len(self._pages) >= MOST_PAGES:
            raise web.HTTPServiceUnavailable(text="Too many pages are open. Close some.")
        socket = web.WebSocketResponse(heartbeat=20, max_msg_size=LARGEST_MESSAGE, compress=False)
        await socket.prepare(request)
        self._pages.add(news := asyncio.Event())
        self._changed = True
        sender = asyncio.create_task(self._send_frames(socket, news))
        try:
            async for message in socket:
                is_data = message.type in (web.WSMsgType.TEXT, web.WSMsgType.BINARY)
                if is_data and (refusal := await self._act(message.data, news)):
                    await socket.send_str(_encoded({"refused": refusal}))
        finally:
            sender.cancel()
            self._pages.discard(news)
            await self._source.leave(news)
        return socket

    async def _send_frames(self, socket: web.WebSocketResponse, news: asyncio.Event) -> None:
        """A page that is slow to read misses frames."""
        sent = ""
        with suppress(ConnectionError):
            while await news.wait():
                news.clear()
                if sent is not self._condition:
                    await socket.send_str(sent := self._condition)
                await socket.send_str(self._motion)

    async def _tile(self, request: web.Request) -> web.Response:
        column, row = int(request.match_info["column"]), int(request.match_info["row"])
        async with self._tile_turn:  # a page that opens asks for them all at once
            await asyncio.sleep(TILE_EVERY_S)
            picture = self._source.tiles.picture(column, row)
        return web.Response(body=picture, content_type="image/png")

    async def _camera(self, request: web.Request) -> web.StreamResponse:
        if not self._has_camera:
            raise web.HTTPNotFound(text="Set [dashboard] camera = true, and install rpicam-apps.")
        kind = {"Content-Type": "multipart/x-mixed-replace; boundary=picture"}
        await (response := web.StreamResponse(headers=kind)).prepare(request)
        with suppress(ConnectionError):
            async with aclosing(camera.pictures()) as pictures:
                async for picture in pictures:
                    await response.write(
                        b"--picture\r\nContent-Type: image/jpeg\r\n\r\n%s\r\n" % picture
                    )
        return response

    async def _file(self, request: web.Request) -> web.FileResponse:
        return web.FileResponse(PAGE / (request.match_info["name"] or "index.html"))


def _encoded(message: dict[str, Any]) -> str:
    return msgspec.json.encode(message).decode()
