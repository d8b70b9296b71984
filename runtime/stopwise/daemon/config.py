"""The daemon's settings, from its TOML file and its flags."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from stopwise.errors import InputError
from stopwise.settings import Duration, Section, is_loopback, read_toml, validated

DEFAULT_ADDRESSES = {
    "router": "tcp://127.0.0.1:5555",
    "pub": "tcp://127.0.0.1:5556",
    "metrics": "127.0.0.1:9108",
}
DAY = 86400.0
_SILENCES = 8  # times `silent_after`, which by default makes two hours

Count = Annotated[int, Field(ge=1, lt=2**31)]
Patterns = Annotated[
    list[str],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
    Field(min_length=1),
]


class Route(Section):
    """A policy and the keys that it serves. The first route with a matching pattern wins."""

    file: str
    keys: Patterns = ["*"]
    name: str | None = None

    @property
    def label(self) -> str:
        return self.name or Path(self.file).stem


class Limits(Section):
    message_bytes: Annotated[Count, Field(ge=256)] = 16 << 20
    queue_bytes: Annotated[int, Field(ge=256)] = 256 << 20
    batch: Count = 200_000
    key_bytes: Count = 1024
    keys: Count = 10_000_000
    producers: Count = 100_000


class Retention(Section):
    silent_after: Duration = 900.0
    silent_alarms: Duration | None = None
    idle_keys: Duration = 30 * DAY
    producers: Duration = 30 * DAY
    decisions: Duration = 90 * DAY
    decision_bytes: Annotated[int, Field(ge=1024)] = 1 << 30

    @property
    def alarm_silence(self) -> float:
        """The silence after which a key's alarm ends."""
        return self.silent_alarms or _SILENCES * self.silent_after


class Security(Section):
    secret_key: str
    clients: str
    sub_key: str | None = None


class Config(Section):
    policies: Annotated[list[Route], Field(min_length=1)]
    state: str | None = None
    router: str | None = None
    pull: str | None = None
    sub: str | None = None
    pub: str | None = None
    metrics: str | None = None
    publish: Literal["all", "changes"] = "changes"
    seed: Annotated[int, Field(ge=0)] = 0
    key_labels: Annotated[int, Field(ge=0, le=10_000)] = 0
    insecure: bool = False
    public_metrics: bool = False
    limits: Limits = Limits()
    retention: Retention = Retention()
    security: Security | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len({route.label for route in self.policies}) < len(self.policies):
            raise ValueError("policies: two have the same name. Give each its own name.")
        for name in ("router", "pull", "pub", "sub"):
            endpoint = getattr(self, name)
            if endpoint is None or re.fullmatch(r"ipc://.+", endpoint):
                continue
            if not endpoint.startswith("tcp://"):
                raise ValueError(
                    f"{name}: {endpoint!r} is not an endpoint. Write it as tcp://127.0.0.1:5555 or ipc://PATH."
                )
            host, _ = split_address(endpoint.removeprefix("tcp://"), name)
            if name != "sub" and not (is_loopback(host) or self.security or self.insecure):
                raise ValueError(
                    f"{name}: {endpoint} is open to other machines, with no authentication. "
                    "Set up CURVE under [security], bind 127.0.0.1, or accept the risk with --insecure."
                )
        if self.metrics and not (
            is_loopback(split_address(self.metrics, "metrics")[0]) or self.public_metrics or self.insecure
        ):
            raise ValueError(
                f"metrics: {self.metrics} is open to other machines. Bind 127.0.0.1, or allow it with --public-metrics."
            )
        return self


def split_address(address: str, field: str) -> tuple[str, int]:
    """The host and port of HOST:PORT. The port * or 0 is any free one, and a missing host is loopback."""
    match = re.fullmatch(r"(?:(\[[^\]]+\]|[^:;\s]*):)?(\d{1,5}|\*)", address)
    if not match or (match[2] != "*" and int(match[2]) > 65535):
        raise ValueError(f"{field}: {address!r} is not HOST:PORT. Write it as 127.0.0.1:9108.")
    host = (match[1] or "localhost").strip("[]")
    return "127.0.0.1" if host == "localhost" else host, 0 if match[2] == "*" else int(match[2])


def read_document(path: str | None) -> dict[str, Any]:
    """A config file, if any, with its paths taken as relative to it."""
    document = read_toml(path) if path else {}
    routes = document.get("policies", [])
    security = document.get("security")
    for table, names in (
        (document, ["state"]),
        (security, ["secret_key", "clients", "sub_key"]),
        *((route, ["file"]) for route in (routes if isinstance(routes, list) else ())),
    ):
        for name in names:
            if isinstance(table, dict) and isinstance(table.get(name), str):
                table[name] = os.path.join(os.path.dirname(path or ""), table[name])
    return document


def load_config(path: str | None, policy: str | None, flags: Mapping[str, Any]) -> Config:
    """Flags win over the file. A policy given on the command line serves the keys that no route matches."""
    document = read_document(path)
    if policy and isinstance(routes := document.get("policies", []), list):
        document["policies"] = [*routes, {"file": policy}]
    if "policies" not in document:
        raise InputError(
            f"{path + ': ' if path else ''}there is no policy to serve. Give a POLICY, or [[policies]] in a "
            "--config file."
        )
    document |= {name: value for name, value in flags.items() if value is not None and value is not False}
    if not {"router", "pull", "sub"} & set(document):
        document = DEFAULT_ADDRESSES | document
    return validated(Config, document, path or "serve")
