"""The routes. They validate and queue; nothing is computed on the HTTP thread."""

import asyncio
from collections.abc import Sequence
from dataclasses import asdict
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from pydantic import ValidationError
from starlette.exceptions import HTTPException

from pbt_mpi import __version__
from pbt_mpi.jsonable import jsonable
from pbt_mpi.server import schemas
from pbt_mpi.server.guard import Guard, respond
from pbt_mpi.server.limits import LIMITS
from pbt_mpi.server.schedule import Schedule
from pbt_mpi.server.tasks import Answer, Task, encode, refusal

_FAILURES = {
    400: "The request is wrong.",
    401: "The token is missing or wrong.",
    408: "The body came too slowly.",
    413: "The body or the response is too large.",
    422: "The computation failed, or cannot meet max_error.",
    500: "An unexpected fault.",
    503: "The server is busy or stopping.",
}


def build_app(description: dict[str, Any], schedule: Schedule, token: str, ranks: int) -> FastAPI:
    # The interactive pages are off, because they load scripts from other hosts.
    app = FastAPI(
        title="pbt-mpi",
        version=__version__,
        openapi_url="/v1/openapi.json",
        docs_url=None,
        redoc_url=None,
        responses={
            status: {"model": schemas.Failure, "description": text}
            for status, text in _FAILURES.items()
        },
        generate_unique_id_function=lambda route: route.name,
    )
    app.add_middleware(Guard, token=token)
    about = {"version": __version__, "ranks": ranks, "limits": asdict(LIMITS)}
    described = Answer(200, encode(about | {"model": jsonable(description)}))

    @app.get("/v1/model", response_model=schemas.Description)
    async def describe() -> Response:
        """The parametric model, and the server's limits."""
        return respond(described)

    @app.post("/v1/reduce", response_model=schemas.Reduced)
    async def reduce(body: schemas.ReduceRequest, request: Request) -> Response:
        """The reduced model at one parameter, with its error bound."""
        (answer,) = await _answers(schedule, [body.task()], request)
        return respond(answer)

    @app.post("/v1/frequency-response", response_model=schemas.FrequencyResponse)
    async def frequency_response(body: schemas.FrequencyRequest, request: Request) -> Response:
        """The reduced model's transfer function on the imaginary axis."""
        (answer,) = await _answers(schedule, [body.task()], request)
        return respond(answer)

    @app.post("/v1/batch", response_model=schemas.BatchResults)
    async def batch(body: schemas.BatchRequest, request: Request) -> Response:
        """Many requests, answered in their order. Each succeeds or fails by itself."""
        answers = await _answers(schedule, [_validated(item) for item in body.requests], request)
        return respond(Answer(200, b'{"results":[%b]}' % b",".join(a.body for a in answers)))

    @app.exception_handler(RequestValidationError)
    async def invalid(request: Request, error: RequestValidationError) -> Response:
        return respond(refusal(400, schemas.explain(error.errors())))

    @app.exception_handler(HTTPException)
    async def unroutable(request: Request, error: HTTPException) -> Response:
        message = f"{request.method} {request.scope['path']}: {error.detail}"
        response = respond(refusal(error.status_code, message))
        response.headers.update(error.headers or {})
        return response

    # FastAPI cannot see that the guard asks for a token.
    document = app.openapi()
    document["components"]["securitySchemes"] = {"token": {"type": "http", "scheme": "bearer"}}
    document["security"] = [{"token": []}]
    return app


def _validated(item: Any) -> Task | Answer:
    if not isinstance(item, dict):
        return refusal(400, "each item of a batch must be a JSON object")
    schema = schemas.FrequencyRequest if "omega" in item else schemas.ReduceRequest
    try:
        return schema.model_validate(item).task()
    except ValidationError as error:
        return refusal(400, schemas.explain(error.errors()))


async def _answers(
    schedule: Schedule, items: Sequence[Task | Answer], request: Request
) -> list[Answer]:
    """Wait for the answers, and drop the work if the client leaves."""
    answers = asyncio.wrap_future(schedule.submit(items))
    departure = asyncio.ensure_future(request.receive())
    either: list[asyncio.Future[Any]] = [answers, departure]
    try:
        await asyncio.wait(either, return_when=asyncio.FIRST_COMPLETED)
        if not answers.done():
            raise HTTPException(400, "the client closed the connection")
        return answers.result()
    finally:
        answers.cancel()
        departure.cancel()
