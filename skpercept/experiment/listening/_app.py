"""The web application: the page, the audio, and the dealer's steps as JSON."""

import json
import logging
import re
import secrets
from collections.abc import Awaitable, Callable
from functools import partial
from importlib.resources import files

from starlette.applications import Starlette
from starlette.concurrency import run_in_threadpool
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect, Request
from starlette.responses import JSONResponse, PlainTextResponse, RedirectResponse, Response
from starlette.routing import Route

from skpercept.experiment.listening import _answers
from skpercept.experiment.listening._dealer import Dealer, NotYoursError, State
from skpercept.experiment.listening._stimuli import render

MAX_BODY_BYTES = 16_384
_COOKIE_LIFE_S = 365 * 24 * 3600
_SCRIPTS = ("screens.js", "controls.js", "player.js", "server.js")
_PAGE_FILES = {
    "": ("index.html", "text/html"),
    "style.css": ("style.css", "text/css"),
    **{name: (name, "text/javascript") for name in _SCRIPTS},
}
_HEADERS = {
    # A cached clip would load faster the second time, which marks a hidden reference.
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

_Handler = Callable[[Request], Awaitable[Response]]
_Step = Callable[[str, _answers.Body], State]


def make_app(dealer: Dealer, *, secret: str | None, local_names: set[str]) -> Starlette:
    """Serve under ``/secret/`` or, with no secret, only to requests for one of ``local_names``."""
    site = _Site(dealer)

    def route(path: str, handler: _Handler, method: str = "GET") -> Route:
        async def endpoint(request: Request) -> Response:
            if secret is None:
                # Another site can point its own name at 127.0.0.1, but cannot hide that name.
                if request.url.hostname not in local_names:
                    raise HTTPException(403, "Start the test with --secret to use another name.")
            elif not secrets.compare_digest(request.path_params["key"].encode(), secret.encode()):
                raise HTTPException(404)
            response = await _answer_errors(handler, request)
            response.headers.update(_HEADERS)
            return response

        return Route(path if secret is None else "/{key}" + path, endpoint, methods=[method])

    async def add_slash(request: Request) -> Response:
        return RedirectResponse(f"{secret}/")

    steps: dict[str, _Step] = {
        "join": lambda token, body: dealer.join(token, _answers.name(body)),
        "rating": lambda token, body: dealer.rate(
            token,
            _answers.text(body, "round", most=32),
            _answers.slider(body, "score"),
            _answers.plays(body),
        ),
        "stop": lambda token, body: dealer.stop(token),
        "survey": lambda token, body: dealer.answer(token, _answers.survey(body)),
    }
    app = Starlette(
        routes=[
            *(route(f"/{path}", partial(_page_file, *file)) for path, file in _PAGE_FILES.items()),
            route("/api/state", site.state),
            route("/api/forget", site.forget, "POST"),
            *(route(f"/api/{name}", partial(site.step, do), "POST") for name, do in steps.items()),
            route("/audio/{round}/{role}", site.audio),
            *([route("", add_slash)] if secret else []),
        ],
        exception_handlers={404: _not_found},
    )
    app.router.redirect_slashes = False
    return app


class _Site:
    """The handlers that need to know who is asking."""

    def __init__(self, dealer: Dealer) -> None:
        self._dealer = dealer
        self._cookie = f"listener-{dealer.database.name}"

    def _token(self, request: Request) -> str:
        token = request.cookies.get(self._cookie, "")
        if not re.fullmatch("[0-9a-f]{32}", token):
            raise HTTPException(401, "This test needs a cookie to keep your place. Allow it.")
        return token

    async def _state_with_cookie(self, token: str) -> Response:
        response = JSONResponse(await run_in_threadpool(self._dealer.state, token))
        response.set_cookie(self._cookie, token, _COOKIE_LIFE_S, httponly=True, samesite="strict")
        return response

    async def state(self, request: Request) -> Response:
        # The token comes before the listener joins, so joining twice deals one hand.
        try:
            token = self._token(request)
        except HTTPException:
            token = secrets.token_hex(16)
        return await self._state_with_cookie(token)

    async def forget(self, request: Request) -> Response:
        await _json_body(request)
        return await self._state_with_cookie(secrets.token_hex(16))

    async def step(self, do: _Step, request: Request) -> Response:
        body = await _json_body(request)
        return JSONResponse(await run_in_threadpool(do, self._token(request), body))

    async def audio(self, request: Request) -> Response:
        role = request.path_params["role"]
        if role not in ("reference", "test"):
            raise NotYoursError
        pair = await run_in_threadpool(
            self._dealer.pair, self._token(request), request.path_params["round"]
        )
        return Response(await run_in_threadpool(render, pair, role), media_type="audio/wav")


async def _page_file(name: str, media_type: str, request: Request) -> Response:
    return Response((files(__package__) / "page" / name).read_bytes(), media_type=media_type)


async def _not_found(request: Request, error: Exception) -> Response:
    return PlainTextResponse("Nothing is here. Open the whole link that you were given.", 404)


async def _json_body(request: Request) -> _answers.Body:
    # Another site's form cannot send this type, and its scripts must ask first.
    if request.headers.get("content-type", "").partition(";")[0].strip() != "application/json":
        raise HTTPException(415, "Send application/json.")
    content = b""
    async for chunk in request.stream():
        content += chunk
        if len(content) > MAX_BODY_BYTES:
            raise HTTPException(413, f"Send at most {MAX_BODY_BYTES} bytes.")
    try:
        body = json.loads(content)
    except (ValueError, RecursionError):
        body = None
    if not isinstance(body, dict):
        raise _answers.BadAnswerError("Send a JSON object.")
    return body


async def _answer_errors(handler: _Handler, request: Request) -> Response:
    try:
        return await handler(request)
    except _answers.BadAnswerError as error:
        return PlainTextResponse(str(error), 422)
    except NotYoursError:
        return PlainTextResponse("You have no such round.", 404)
    except ClientDisconnect:
        return Response(status_code=400)
    except (OSError, ValueError) as error:
        # The cause names a file, and so a condition: only the experimenter may see it.
        _logger.error("error: a listener is waiting. %s", error)
        return PlainTextResponse("The server cannot go on; tell whoever runs the test.", 503)
