"""What a gate is asked: its checks, its limits on errors, its times and its server."""

import os
from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, ValidationInfo, field_validator, model_validator

from stopwise.errors import InputError
from stopwise.prometheus.access import AccessOrUrl, anchor, with_flags
from stopwise.settings import Delay, Duration, Section, read_toml, suggestion, validated

_ONLY = "canary"  # the name of the check that flags, or the top of a file, describe
_MOST_CHECKS = 20
_RANGES = {
    "worse_by": (0.01, 100.0),
    "floor": (1e-9, 1.0),
    "max_error": (1e-6, 0.25),
    "max_miss": (1e-6, 0.25),
}


def share(field: str, given: object) -> float:
    """A percentage, or a fraction under 1. A larger number might be either a factor or percent, and is refused."""
    text = str(given).strip()
    try:
        number = float(text.removesuffix("%")) / (100 if text.endswith("%") else 1)
    except ValueError:
        raise ValueError(f"{text[:40]!r} is not a percentage. Write it as 5%.") from None
    if number >= 1 and not text.endswith("%"):
        raise ValueError(f"{text[:40]} may be a factor or a percentage. Write it with %, as in 50%.")
    least, most = _RANGES[field]
    if not least <= number <= most:
        raise ValueError(f"{text[:40]} is not between {percent(least)} and {percent(most)}. Correct it.")
    return number


def percent(number: float) -> str:
    return f"{100 * number:.7f}".rstrip("0").rstrip(".") + "%"


Name = Annotated[str, Field(min_length=1)]  # a query, or a file's column


class Change(Section):
    """What must be caught. It may be said for all checks, or for one."""

    worse_by: float = 0.5
    direction: Literal["up", "down"] = "up"
    floor: float = 0.001  # for counts: the errors a request that may go unnoticed

    @field_validator("worse_by", "floor", mode="before")
    @classmethod
    def _read(cls, given: object, info: ValidationInfo) -> float:
        return share(str(info.field_name), given)

    @property
    def factor(self) -> float:
        """By which the worse side exceeds the other."""
        return 1 + self.worse_by if self.direction == "up" else 1 / (1 - self.worse_by)


class Check(Change):
    canary: Name
    baseline: Name
    counts: bool = False
    canary_requests: Name | None = None
    baseline_requests: Name | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.direction == "down" and self.worse_by >= 1:
            raise ValueError("nothing falls by 100% or more. Lower worse_by: 50% is half the baseline.")
        if (self.canary_requests is None) != (self.baseline_requests is None):
            raise ValueError("canary_requests and baseline_requests go together. Give both.")
        if self.canary_requests and not self.counts:
            remedy = self.remedy("Give --counts, or counts = true", "Give it counts = true")
            raise ValueError(f"requests go with counts. {remedy}.")
        return self

    def remedy(self, by_flags: str, in_table: str) -> str:
        """The one that works for this check. Flags cannot change what a [checks.NAME] says."""
        return in_table

    @property
    def reads(self) -> list[str]:
        """Its queries, or its columns."""
        return list(filter(None, [self.canary, self.baseline, self.canary_requests, self.baseline_requests]))


class _OnlyCheck(Check):
    """The one that flags, or the top of a file, describe."""

    def remedy(self, by_flags: str, in_table: str) -> str:
        return by_flags


class Config(Section):
    checks: Annotated[dict[str, Check], Field(max_length=_MOST_CHECKS)]
    prometheus: AccessOrUrl | None = None
    max_error: Annotated[float, BeforeValidator(lambda given: share("max_error", given))] = 0.05
    max_miss: Annotated[float, BeforeValidator(lambda given: share("max_miss", given))] | None = None
    every: Duration | None = None
    offset: Delay | None = None
    deadline: Duration | None = None

    @property
    def reads(self) -> list[str]:
        return list(dict.fromkeys(name for check in self.checks.values() for name in check.reads))

    @property
    def limits(self) -> tuple[float, float]:
        """Of one check: on failing a good canary, and on passing a bad one.

        Any check can fail a good canary, so they divide that limit. A bad one passes only if the very check in which it
        is bad passes, so each has the whole of the other.
        """
        return self.max_error / len(self.checks), self.max_miss or self.max_error


def load_config(path: str | None, access: dict[str, Any], flags: Mapping[str, Any], from_file: bool) -> Config:
    """Flags win over the top of the file, and a check's own settings win over both."""
    document = read_toml(path) if path else {}
    source = path or "canary"
    known = [*Config.model_fields, *Check.model_fields]
    for name in document:
        if name not in known:
            raise InputError(f"{source}: unknown field {name!r}. {suggestion(name, known)}")
    anchor(document.get("prometheus"), os.path.dirname(path or ""))
    if access:
        document["prometheus"] = with_flags(document.get("prometheus", {}), access)
    if not (from_file or "prometheus" in document):
        raise InputError("canary needs a FILE, or --prometheus URL, or prometheus in a --config file.")
    document |= {name: value for name, value in flags.items() if value is not None and value is not False}
    common = {name: document.pop(name) for name in Change.model_fields if name in document}
    validated(Change, common, source)
    only = {name: document.pop(name) for name in Check.model_fields if name in document}
    if isinstance(checks := document.get("checks", {}), dict):
        if only and checks:
            raise InputError(
                f"{source}: has its checks, so {min(only)} cannot be given beside them. Put it in a check."
            )
        if not checks:
            checks = {_ONLY: validated(_OnlyCheck, common | _completed(only, from_file), source)}
        document["checks"] = {name: common | own if isinstance(own, dict) else own for name, own in checks.items()}
    return validated(Config, document, source)


def _completed(check: dict[str, Any], from_file: bool) -> dict[str, Any]:
    if from_file:
        return {"canary": "canary", "baseline": "baseline"} | check
    if not {"canary", "baseline"} <= check.keys():
        raise InputError("a check needs --canary PROMQL and --baseline PROMQL, or a [checks.NAME] in a --config file.")
    return check
