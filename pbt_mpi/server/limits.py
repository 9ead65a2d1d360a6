"""What one request may ask of the server."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Limits:
    body_bytes: int = 1 << 20
    body_seconds: float = 30.0
    batch_length: int = 1000
    frequencies: int = 10_000
    response_numbers: int = 1_000_000
    pending_requests: int = 128


LIMITS = Limits()
