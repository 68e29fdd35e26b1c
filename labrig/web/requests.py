"""The request that every handler receives, and the endpoints that connect handlers to HTTP routes."""

import json
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, override

from starlette import responses
from starlette.concurrency import run_in_threadpool
from starlette.requests import Request
from starlette.responses import Response
from starlette.routing import Route

from labrig.api.analysis import reduce
from labrig.api.loading import RUN_SUFFIXES
from labrig.core.diagnostics import InputError, format_name_suggestion
from labrig.core.escaping import replace_surrogates
from labrig.core.files import TomlTable, validate_table
from labrig.core.messages import LANGUAGES
from labrig.importers.recipe import Recipe
from labrig.reduction.result import Result
from labrig.web.file_access import resolve_recipe
from labrig.web.sessions import SessionManager
from labrig.web.views.localization import View, localize_view
from labrig.web.workspace import Library

MAX_JSON_BYTES = 100_000


class PageRequest:
    """A request with its whole body. `name` is the path parameter, or "" if the route has none."""

    def __init__(self, sessions: SessionManager, request: Request, body: bytes) -> None:
        self.sessions = sessions
        self.workspace = sessions.workspace
        self.body = body
        self.name: str = request.path_params.get("name", "")
        self.query = request.query_params
        self.language = get_language(request)

    @cached_property
    def library(self) -> Library:
        return self.workspace.load_library()

    @cached_property
    def recipe(self) -> Recipe:
        """The query parameter `recipe`, which is JSON."""
        return _parse_json_model(Recipe, self.query.get("recipe") or "{}")

    def resolve_path(self, suffixes: tuple[str, ...]) -> Path:
        return self.workspace.resolve_path(self.name, suffixes)

    def parse_body[T: TomlTable](self, model: type[T]) -> T:
        return _parse_json_model(model, self.body)

    def get_output_format(self, formats: Collection[str]) -> str:
        """Return the query parameter `format`, or "" if it is absent. Raise InputError if it is not in `formats`."""
        output_format = self.query.get("format", "")
        if output_format and output_format not in formats:
            raise InputError(
                "unknown-format",
                '"{name}" is not a format.',
                format_name_suggestion(output_format, formats),
                name=output_format,
            )
        return output_format


@dataclass(frozen=True)
class Endpoint:
    """A route whose handler runs in a worker thread. A view that it returns is localized and sent as JSON."""

    method: str
    path: str
    handle: Callable[[PageRequest], Response | View]
    max_bytes: int = MAX_JSON_BYTES

    def build_route(self, sessions: SessionManager) -> Route:
        def build_response(request: PageRequest) -> Response:
            reply = self.handle(request)
            return reply if isinstance(reply, Response) else JSONResponse(localize_view(reply, request.language))

        async def handle_request(request: Request) -> Response:
            body = await _read_body(request, self.max_bytes)
            return await run_in_threadpool(build_response, PageRequest(sessions, request, body))

        return Route(self.path, handle_request, methods=[self.method])


def reduce_requested_file(request: PageRequest) -> Result:
    """Reduce a session as it was recorded, or a sheet under the request's recipe."""
    path = request.resolve_path(RUN_SUFFIXES)
    return reduce(path, recipe=resolve_recipe(request.library, path, request.recipe))


def get_language(request: Request) -> str:
    language = request.query_params.get("lang", "")
    return language if language in LANGUAGES else LANGUAGES[0]


def build_created_response(name: str) -> Response:
    """Confirm that a file was created under `name`, which may differ from the requested name."""
    return JSONResponse({"name": name}, 201)


def _parse_json_model[T: TomlTable](model: type[T], text: str | bytes) -> T:
    try:
        data = json.loads(text)
        json.dumps(data, ensure_ascii=False).encode()  # rejects a lone surrogate, which cannot be stored
        return validate_table(model, data)
    except ValueError, RecursionError:
        raise InputError("invalid-json", "the request is not JSON.") from None


async def _read_body(request: Request, max_bytes: int) -> bytes:
    """Read at most `max_bytes`. The size is checked per chunk, because Content-Length is optional."""
    data = bytearray()
    async for chunk in request.stream():
        data += chunk
        if len(data) > max_bytes:
            raise InputError(
                "request-too-large", "this is larger than {size:g} MB, which is the limit here.", size=max_bytes / 1e6
            )
    return bytes(data)


class JSONResponse(responses.JSONResponse):
    """A JSON response that replaces the undecodable bytes of a file name instead of failing."""

    @override
    def render(self, content: Any) -> bytes:
        text = json.dumps(content, ensure_ascii=False, allow_nan=False, separators=(",", ":"))
        return replace_surrogates(text).encode()
