"""The web application. It serves the page and the audio, and takes a listener's steps as JSON."""

import json
import logging
import re
import secrets
import unicodedata
from collections.abc import Awaitable, Callable, Mapping
from functools import partial
from importlib.resources import files

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from skpercept._utils import message_of
from skpercept.experiment.listening._database import Survey
from skpercept.experiment.listening._rounds import NotFoundError, PageState, RoundManager
from skpercept.experiment.listening._stimuli import render

_TOKEN_BYTES = 16
_COOKIE_LIFETIME_S = 365 * 24 * 3600

# Limits on what a browser may send. The page's own fields have the same lengths, in characters.
_MAX_BODY_BYTES = 16_384
_MAX_NAME_LENGTH = 80
_MAX_COMMENTS_LENGTH = 2000
_MAX_PLAYS = 100_000
_EQUIPMENT = ("headphones", "earbuds", "speakers")

_SCRIPTS = ("screens.js", "controls.js", "player.js", "server.js")
# The file name and the media type for each path.
_PAGE_FILES = {
    "/": ("index.html", "text/html"),
    "/style.css": ("style.css", "text/css"),
    **{f"/{name}": (name, "text/javascript") for name in _SCRIPTS},
}
_RESPONSE_HEADERS = {
    # A clip from the cache would load faster than others, which could reveal a hidden reference.
    "Cache-Control": "no-store",
    "Content-Security-Policy": (
        "default-src 'none'; script-src 'self'; style-src 'self'; connect-src 'self'; "
        "img-src data:; base-uri 'none'; form-action 'none'; frame-ancestors 'none'"
    ),
    "Cross-Origin-Resource-Policy": "same-origin",
    "Referrer-Policy": "no-referrer",
    "X-Content-Type-Options": "nosniff",
}
_logger = logging.getLogger("skpercept.listen")

_Body = Mapping[str, object]
_Handler = Callable[[Request], Awaitable[Response]]
# A step takes the listener's token and the body of the request.
_Step = Callable[[str, _Body], PageState]


class _InvalidBodyError(Exception):
    """The body of a request is not one that the page would send."""


def make_app(manager: RoundManager, *, secret: str | None, local_names: set[str]) -> Starlette:
    """Build the application.

    With a secret, every path starts with it. Without one, a request is served only if it is
    addressed to one of the host names in ``local_names``.
    """
    handlers = _ListenerHandlers(manager)

    def route(path: str, handler: _Handler, method: str = "GET") -> Route:
        async def endpoint(request: Request) -> Response:
            if secret is None:
                # This stops DNS rebinding: another site can point its own name at 127.0.0.1, but
                # the browser still sends that name in the Host header.
                if request.url.hostname not in local_names:
                    raise HTTPException(
                        403, "To serve the test under this host name, start it with --secret."
                    )
            elif not secrets.compare_digest(request.path_params["key"].encode(), secret.encode()):
                raise HTTPException(404)
            response = await _respond_or_report_error(handler, request)
            response.headers.update(_RESPONSE_HEADERS)
            return response

        return Route(path if secret is None else "/{key}" + path, endpoint, methods=[method])

    async def add_slash(request: Request) -> Response:
        return RedirectResponse(f"{secret}/")

    steps: dict[str, _Step] = {
        "join": lambda token, body: manager.join(token, _read_name(body)),
        "rating": lambda token, body: manager.rate(
            token,
            _read_text(body, "round", max_length=32),
            _read_slider(body, "score"),
            (_read_play_count(body, "reference_plays"), _read_play_count(body, "test_plays")),
        ),
        "stop": lambda token, body: manager.stop(token),
        "survey": lambda token, body: manager.store_survey(token, _read_survey(body)),
    }
    routes = [route(path, partial(_page_file, *file)) for path, file in _PAGE_FILES.items()]
    routes.append(route("/api/state", handlers.state))
    routes.append(route("/api/forget", handlers.forget, "POST"))
    for name, step in steps.items():
        routes.append(route(f"/api/{name}", partial(handlers.take_step, step), "POST"))
    routes.append(route("/audio/{round}/{role}", handlers.audio))
    if secret:  # The page's relative links work only if the secret is followed by a slash.
        routes.append(route("", add_slash))
    app = Starlette(routes=routes, exception_handlers={404: _not_found})
    app.router.redirect_slashes = False
    return app


class _ListenerHandlers:
    """The request handlers that identify the listener, by a token in a cookie."""

    def __init__(self, manager: RoundManager) -> None:
        self._manager = manager
        self._cookie_name = f"listener-{manager.database.name}"

    async def state(self, request: Request) -> Response:
        """Return the listener's state. A new visitor also gets a token."""
        # The token is given before the listener joins. A request to join that is sent twice then
        # carries the same token, and adds only one listener.
        try:
            token = self._token(request)
        except HTTPException:
            token = secrets.token_hex(_TOKEN_BYTES)
        return await self._state_with_cookie(token)

    async def forget(self, request: Request) -> Response:
        """Give the browser a new token, so that another person can use the same device."""
        await _read_body(request)
        return await self._state_with_cookie(secrets.token_hex(_TOKEN_BYTES))

    async def take_step(self, step: _Step, request: Request) -> Response:
        body = await _read_body(request)
        return JSONResponse(await run_in_threadpool(step, self._token(request), body))

    async def audio(self, request: Request) -> Response:
        role = request.path_params["role"]
        if role not in ("reference", "test"):
            raise NotFoundError
        pair = await run_in_threadpool(
            self._manager.pair, self._token(request), request.path_params["round"]
        )
        return Response(await run_in_threadpool(render, pair, role), media_type="audio/wav")

    def _token(self, request: Request) -> str:
        token = request.cookies.get(self._cookie_name, "")
        if not re.fullmatch("[0-9a-f]{32}", token):
            raise HTTPException(
                401, "This test needs a cookie to remember your place. Please allow cookies."
            )
        return token

    async def _state_with_cookie(self, token: str) -> Response:
        response = JSONResponse(await run_in_threadpool(self._manager.state, token))
        response.set_cookie(
            self._cookie_name, token, _COOKIE_LIFETIME_S, httponly=True, samesite="strict"
        )
        return response


async def _page_file(name: str, media_type: str, request: Request) -> Response:
    return Response((files(__package__) / "page" / name).read_bytes(), media_type=media_type)


async def _not_found(request: Request, error: Exception) -> Response:
    return PlainTextResponse("There is no such page. Open the whole link that you were given.", 404)


async def _respond_or_report_error(handler: _Handler, request: Request) -> Response:
    try:
        return await handler(request)
    except _InvalidBodyError as error:
        return PlainTextResponse(str(error), 422)
    except NotFoundError:
        return PlainTextResponse("You have no such round.", 404)
    except ClientDisconnect:
        return Response(status_code=400)
    except (OSError, ValueError) as error:
        # The error can name a file and so reveal a condition. Only the experimenter may see it.
        # Advice about options is left out, because the log is not filtered for the command.
        cause = message_of(error).for_command(())
        _logger.error("error: A listener cannot continue. %s", cause)
        return PlainTextResponse(
            "The server has a problem. Please tell the person who runs the test.", 503
        )


async def _read_body(request: Request) -> _Body:
    # Requiring this type stops cross-site requests. A form on another site cannot send it, and a
    # script on another site would first need the server's permission (CORS), which it never gives.
    if request.headers.get("content-type", "").partition(";")[0].strip() != "application/json":
        raise HTTPException(415, "Send application/json.")
    content = b""
    async for chunk in request.stream():
        content += chunk
        if len(content) > _MAX_BODY_BYTES:
            raise HTTPException(413, f"Send at most {_MAX_BODY_BYTES} bytes.")
    try:
        body = json.loads(content)
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise _InvalidBodyError("Send a JSON object.")
    return body


def _read_text(body: _Body, field: str, *, max_length: int) -> str:
    """Return typed text, without control characters that could affect a terminal or a table."""
    value = body.get(field, "")
    if not isinstance(value, str) or len(value) > max_length:
        raise _InvalidBodyError(f"{field} must be text of at most {max_length} characters.")
    # "Cc" is a control character. "Cs" is half of a surrogate pair, which UTF-8 cannot encode.
    return "".join(
        character
        for character in value.replace("\t", " ")
        if character == "\n" or unicodedata.category(character) not in ("Cc", "Cs")
    ).strip()


def _read_name(body: _Body) -> str:
    """Return the listener's name, on one line."""
    return " ".join(_read_text(body, "name", max_length=_MAX_NAME_LENGTH).split())


def _read_slider(body: _Body, field: str) -> float:
    value = body.get(field)
    if not isinstance(value, int | float) or isinstance(value, bool) or not 0 <= value <= 100:
        raise _InvalidBodyError(f"{field} must be a number from 0 to 100.")
    return float(value)


def _read_play_count(body: _Body, field: str) -> int:
    count = body.get(field)
    if type(count) is not int or not 1 <= count <= _MAX_PLAYS:
        raise _InvalidBodyError("Both the reference and the test must have been played.")
    return count


def _read_survey(body: _Body) -> Survey:
    equipment = body.get("equipment")
    if equipment not in (None, *_EQUIPMENT):
        raise _InvalidBodyError(f"equipment must be one of {', '.join(_EQUIPMENT)}.")

    def optional_slider(field: str) -> float | None:
        return None if body.get(field) is None else _read_slider(body, field)

    return Survey(
        difficulty=optional_slider("difficulty"),
        confidence=optional_slider("confidence"),
        tiredness=optional_slider("tiredness"),
        equipment=None if equipment is None else str(equipment),
        comments=_read_text(body, "comments", max_length=_MAX_COMMENTS_LENGTH),
    )
