"""What every request passes first: the token, then the limits on its body."""

import asyncio
import hmac

from starlette.datastructures import Headers
from starlette.responses import Response
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from pbt_mpi.server.limits import LIMITS
from pbt_mpi.server.tasks import Answer, refusal

_NO_TOKEN = refusal(401, "send the token file's content as 'Authorization: Bearer TOKEN'")
_TOO_LONG = refusal(413, f"the request's body is longer than {LIMITS.body_bytes} bytes")
_TOO_SLOW = refusal(408, f"the request's body did not arrive within {LIMITS.body_seconds:g} s")
_CUT_OFF = refusal(400, "the request's body is incomplete")


def respond(answer: Answer) -> Response:
    headers = {"WWW-Authenticate": "Bearer"} if answer.status == 401 else None
    return Response(answer.body, answer.status, headers, media_type="application/json")


class Guard:
    """ASGI middleware. No body is read before the token has been checked."""

    def __init__(self, app: ASGIApp, token: str) -> None:
        self._app = app
        self._token = token.encode()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        body = await self._admit(Headers(scope=scope), receive)
        if isinstance(body, Answer):
            await respond(body)(scope, receive, send)
            return
        unread: list[Message] = [{"type": "http.request", "body": body}]

        async def replay() -> Message:
            return unread.pop() if unread else await receive()

        # Every body is JSON, also where a client such as curl labels it as a form.
        headers = [(b"content-type", b"application/json")]
        headers += [pair for pair in scope["headers"] if pair[0] != b"content-type"]
        await self._app({**scope, "headers": headers}, replay, send)

    async def _admit(self, headers: Headers, receive: Receive) -> bytes | Answer:
        scheme, _, shown = headers.get("authorization", "").partition(" ")
        valid = hmac.compare_digest(shown.strip().encode(), self._token)
        if not valid or scheme.lower() != "bearer":
            return _NO_TOKEN
        if int(headers.get("content-length", 0)) > LIMITS.body_bytes:
            return _TOO_LONG
        body = bytearray()
        try:
            async with asyncio.timeout(LIMITS.body_seconds):
                while (message := await receive())["type"] == "http.request":
                    body += message.get("body", b"")
                    if len(body) > LIMITS.body_bytes:
                        return _TOO_LONG
                    if not message.get("more_body"):
                        return bytes(body)
        except TimeoutError:
            return _TOO_SLOW
        return _CUT_OFF
