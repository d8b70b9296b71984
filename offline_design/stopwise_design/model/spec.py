"""The spec: what a user asks for. docs/spec.md describes each field."""

import os
from collections.abc import Callable, Mapping
from itertools import pairwise
from typing import Annotated, Any, Literal, Self

import numpy as np
from pydantic import AllowInfNan, Field, PrivateAttr, field_validator, model_validator

from stopwise.settings import Section, read_toml, suggestion, validated
from stopwise_design.model.adaptive_spec import Adaptive

MAX_SYMBOLS = 4096
MAX_HYPOTHESES = 32
ANYTHING = "anything"
_PRIOR_TOLERANCE = 0.011  # lets three priors of 0.33 pass

Mass = Annotated[float, Field(ge=0)]
Row = Annotated[list[Mass], Field(min_length=1, max_length=MAX_SYMBOLS)]
Rows = Row | Annotated[list[Row], Field(min_length=1)]
Masses = Rows | Callable[..., float]
Bound = Annotated[float, AllowInfNan()]
Pair = Annotated[list[Bound], Field(min_length=2, max_length=2)]


def _given(section: Section, *names: str) -> list[str]:
    return [name for name in names if getattr(section, name) is not None]


class Observation(Section):
    values: Annotated[list[int | float | str], Field(min_length=2, max_length=MAX_SYMBOLS)] | None = None
    edges: Annotated[list[float], Field(min_length=1, max_length=MAX_SYMBOLS - 1)] | None = None
    bins: Annotated[int, Field(ge=2, le=512)] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        if len(given := _given(self, "values", "edges", "bins")) > 1:
            raise ValueError(f"has both {given[0]} and {given[1]}. Keep one.")
        if self.edges and any(right <= left for left, right in pairwise(self.edges)):
            raise ValueError("edges must rise strictly. Sort them and remove repeats.")
        if self.values and len({isinstance(value, str) for value in self.values}) > 1:
            raise ValueError("values mixes numbers and strings. Use one kind.")
        if self.values and len(set(self.values)) < len(self.values):
            raise ValueError("values has an entry twice. Remove the repeat.")
        return self


class Memory(Section):
    kind: Literal["previous", "table", "ar", "ewma"]
    next: list[list[int]] | None = None
    coefficients: Annotated[list[float], Field(min_length=1, max_length=256)] | None = None
    decay: Annotated[float, Field(gt=-1, lt=1)] | None = None
    initial: int | float | str | list[float] | None = None

    @model_validator(mode="after")
    def _check(self) -> Self:
        for kind, name in (("table", "next"), ("ar", "coefficients"), ("ewma", "decay")):
            if self.kind == kind and getattr(self, name) is None:
                raise ValueError(f'kind = "{kind}" needs {name}. Add it.')
            if self.kind != kind and getattr(self, name) is not None:
                raise ValueError(f'{name} belongs to kind = "{kind}". Remove it, or change the kind.')
        return self


class Divergence(Section):
    kind: Literal["kl", "reverse_kl", "hellinger", "chi_squared", "total_variation"]
    radius: Annotated[float, Field(gt=0)]


class Laws(Section):
    """An uncertainty set: one source of laws, and the ways in which it is widened."""

    law: Any = None
    pmf: Masses | None = None
    lower: Masses | None = None
    upper: Masses | None = None
    cdf_lower: Rows | None = None
    cdf_upper: Rows | None = None
    any_of: Annotated[list["Laws"], Field(min_length=1, max_length=64)] | None = None
    one_of: Annotated[list["Laws"], Field(min_length=1, max_length=64)] | None = None

    shift: Pair | None = None
    ar_coefficient: float | None = None
    band: Pair | None = None
    divergence: Divergence | None = None
    cdf_within: Annotated[float, Field(gt=0, lt=1)] | None = None
    contamination: Annotated[float, Field(ge=0, le=1)] | None = None

    @field_validator("law")
    @classmethod
    def _check_law(cls, law: Any) -> Any:
        from stopwise_design.model.laws import make_law  # SciPy's laws take a second to import

        make_law(law)
        return law

    def sources(self) -> list[str]:
        return _given(self, "law", "pmf", "lower", "cdf_lower", "any_of", "one_of")

    def leaves(self) -> list["Laws"]:
        """The sets that this one is a union of."""
        members = self.any_of or self.one_of
        return [leaf for member in members for leaf in member.leaves()] if members else [self]

    def widenings(self) -> list[str]:
        return _given(self, "shift", "ar_coefficient", "band", "divergence", "cdf_within", "contamination")

    @model_validator(mode="after")
    def _check_set(self) -> Self:
        for low, high in (("lower", "upper"), ("cdf_lower", "cdf_upper")):
            if len(_given(self, low, high)) == 1:
                raise ValueError(f"{low} and {high} go together. Give both.")
        sources = self.sources()
        if not sources:
            raise ValueError("does not say which laws it means. Give law, pmf, lower and upper, any_of or one_of.")
        if len(sources) > 1:
            raise ValueError(f"has both {sources[0]} and {sources[1]}. Keep one.")
        for names, allowed in (
            (("shift", "ar_coefficient"), ("law",)),
            (("band", "divergence", "cdf_within"), ("law", "pmf")),
        ):
            given = _given(self, *names)
            if given and sources[0] not in allowed:
                raise ValueError(f"{given[0]} widens a {' or '.join(allowed)}, not {sources[0]}. Remove it.")
            if len(given) > 1:
                raise ValueError(f"has both {given[0]} and {given[1]}. Keep one.")
        if self.band and not 0 <= self.band[0] <= 1 <= self.band[1]:
            raise ValueError("with this band the masses cannot sum to one. Use 0 <= lo <= 1 <= hi.")
        if self.shift and not self.shift[0] <= 0 <= self.shift[1]:
            raise ValueError("shift is measured from the law itself. Use lo <= 0 <= hi, as in [0, inf].")
        return self


class Hypothesis(Laws):
    max_error: Annotated[float, Field(ge=1e-15, lt=1)] | None = None
    error_cost: Annotated[float, Field(gt=0, le=1e15)] | None = None
    prior: Annotated[float, Field(ge=1e-9, le=1)] | None = None

    @model_validator(mode="after")
    def _check_criterion(self) -> Self:
        if len(_given(self, "max_error", "error_cost")) > 1:
            raise ValueError("has both max_error and error_cost. Keep one: a limit, or a price.")
        return self


class RunLength(Laws):
    under: str | Annotated[list[str], Field(min_length=1)] | None = None
    weight: Annotated[float, Field(ge=1e-9, le=1e9)] = 1.0

    def sources(self) -> list[str]:
        return _given(self, "under") + super().sources()


class Stopping(Section):
    max_observations: Annotated[int, Field(ge=1, le=10**9)] | None = None
    look_every: Annotated[int, Field(ge=1, le=100_000)] = 1
    observation_cost: Annotated[float, Field(ge=1e-9, le=1e9)] = 1.0
    at_random: bool = True

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.max_observations and self.max_observations < self.look_every:
            raise ValueError("max_observations is below look_every, so no test could stop. Raise it.")
        return self


class Watch(Section):
    normal: str
    false_alarm_every: Annotated[float, Field(ge=2, le=1e10)]


class KeyBaseline(Section):
    """What is normal for a series; `stopwise.engine.baseline` gives the formulas."""

    level: float = 0.0
    scale: Annotated[float, Field(gt=0)] = 1.0
    skew: Annotated[float, Field(ge=-3, le=3)] = 0.0
    correlation: Annotated[float, Field(ge=-0.9999, le=0.9999)] = 0.0
    quantum: Annotated[float, Field(ge=0)] = 0.0
    period: Annotated[float, Field(gt=0)] | None = None
    levels: Annotated[list[float], Field(min_length=1)] | None = None
    spreads: list[Annotated[float, Field(gt=0)]] | None = None

    @model_validator(mode="after")
    def _check_profile(self) -> Self:
        if (self.period is None) != (self.levels is None):
            raise ValueError("period and levels go together. Give both.")
        if self.spreads is not None and len(self.spreads) != len(self.levels or ()):
            raise ValueError("spreads needs one entry for each of levels. Correct it.")
        return self


class Baseline(KeyBaseline):
    keys: dict[str, KeyBaseline] = {}
    learn: bool = False
    usual: bool = False
    warm_up: Annotated[int, Field(ge=30, le=1_000_000)] = 200
    interval: Annotated[float, Field(gt=0)] | None = None
    origin: float = 0.0


class Spec(Section):
    """A validated spec. Get one from `load_spec`."""

    observation: Observation = Observation()
    memory: Memory | None = None
    hypotheses: dict[str, Hypothesis] = {}
    run_length: list[RunLength] = []
    stopping: Stopping = Stopping()
    watch: Watch | None = None
    baseline: Baseline | None = None
    adaptive: Adaptive | None = None

    _source: str = PrivateAttr("the spec")

    @property
    def source(self) -> str:
        """Where it came from, for messages."""
        return self._source

    def document(self) -> dict[str, Any]:
        """The spec as JSON can hold it: infinities are spelled out, and Python objects only named."""
        return dict(_plain(self.model_dump(exclude_unset=True, exclude_none=True, warnings=False), True))

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.adaptive:
            return self._check_adaptive()
        if "hypotheses" not in self.model_fields_set:
            raise ValueError("hypotheses: is missing. Add it.")
        if not 2 <= len(self.hypotheses) <= MAX_HYPOTHESES:
            raise ValueError(f"hypotheses: there are {len(self.hypotheses)}. Give 2 to {MAX_HYPOTHESES}.")
        for name, hypothesis in self.hypotheses.items():
            if not name.strip() or name == ANYTHING or len(name) > 200:
                raise ValueError(f"hypotheses: {name[:40]!r} cannot be a name. Choose another.")
            if self.watch and (given := _given(hypothesis, "max_error", "error_cost", "prior")):
                raise ValueError(f"hypotheses.{name}.{given[0]}: has no meaning with [watch]. Remove it.")
        if self.watch:
            self._check_name("watch.normal", self.watch.normal)
            if self.run_length or "stopping" in self.model_fields_set:
                field = "run_length" if self.run_length else "stopping"
                raise ValueError(f"{field}: has no meaning with [watch]. Remove it.")
        self._check_priors()
        self._check_anything()
        for index, term in enumerate(self.run_length):
            if term.under not in (None, ANYTHING):
                for name in [term.under] if isinstance(term.under, str) else term.under or []:
                    self._check_name(f"run_length[{index}].under", name)
        return self

    def _check_priors(self) -> None:
        priors = [hypothesis.prior for hypothesis in self.hypotheses.values() if hypothesis.prior]
        if 0 < len(priors) < len(self.hypotheses):
            raise ValueError("hypotheses: only some have a prior. Give one to each, or to none.")
        if priors and abs(sum(priors) - 1) > _PRIOR_TOLERANCE:
            raise ValueError(f"hypotheses: the priors sum to {sum(priors):.6g}, not 1. Correct them.")

    def _check_anything(self) -> None:
        clocked = self.stopping.max_observations or self.stopping.look_every > 1
        if any(term.under == ANYTHING for term in self.run_length) and (clocked or not self.stopping.at_random):
            raise ValueError(
                'stopping: a run length under "anything" is kept by stopping at random at any observation, so it '
                "does not go with max_observations, look_every or at_random = false. Remove one of the two."
            )

    def _check_adaptive(self) -> Self:
        if others := sorted(self.model_fields_set - {"adaptive", "watch"}):
            raise ValueError(f"{others[0]}: has no meaning with [adaptive], which brings its own model. Remove it.")
        if self.watch is None or self.watch.normal != "normal":
            raise ValueError('adaptive: needs [watch] with normal = "normal" and false_alarm_every. Add it.')
        return self

    def _check_name(self, field: str, name: str) -> None:
        if name not in self.hypotheses:
            raise ValueError(f"{field}: no hypothesis is named {name!r}. {suggestion(name, self.hypotheses)}")


def load_spec(source: str | os.PathLike[str] | Mapping[str, Any]) -> Spec:
    """Validate a TOML file, or a dictionary of the same shape. Raises `InputError` with the remedy.

    Args:
        source: The file's path, or the dictionary. docs/spec.md lists the fields.

    Example:
        >>> laws = {"fair": {"family": "bernoulli", "p": 0.5}, "loaded": {"family": "bernoulli", "p": 0.9}}
        >>> spec = load_spec({"hypotheses": {name: {"law": law, "max_error": 0.01} for name, law in laws.items()}})
        >>> list(spec.hypotheses)
        ['fair', 'loaded']
    """
    if isinstance(source, Mapping):
        return validated(Spec, _plain(source), "the spec")
    spec = validated(Spec, read_toml(source), source)
    spec._source = str(source)
    return spec


def _plain(value: Any, spell: bool = False) -> Any:
    """Arrays and tuples as lists; with `spell`, also what JSON lacks as text."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {name: _plain(item, spell) for name, item in value.items()}
    if isinstance(value, list | tuple | range):
        return [_plain(item, spell) for item in value]
    if spell and isinstance(value, float) and not np.isfinite(value):
        return str(value)
    if spell and not isinstance(value, int | float | str | None):
        return f"<Python {type(value).__name__}>"
    return value
