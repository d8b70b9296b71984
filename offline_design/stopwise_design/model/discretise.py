"""From a spec to the finite problem, and to the encoding by which the runtime finds its symbols."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Ints
from stopwise.errors import InputError
from stopwise.policy import Encoding, Policy, baselines
from stopwise_design.model.bins import choose_symbols, information_lost
from stopwise_design.model.laws import Law, make_law
from stopwise_design.model.sets import Symbols, is_enclosed, law_set
from stopwise_design.model.spec import ANYTHING, Laws, Memory, Spec
from stopwise_design.problem import LawSet, Problem, Term

MAX_MASSES = 4_000_000
_LOSS, _WATCH_LOSS = 0.0015, 0.005  # of information, by automatic bins


@dataclass(frozen=True)
class Discretised:
    problem: Problem
    encoding: Encoding
    notes: dict[str, Any]  # what the certificate says about the step from spec to problem


def _hypotheses(spec: Spec) -> dict[str, Laws]:
    return {f"hypotheses.{name}": laws for name, laws in spec.hypotheses.items()}


def discretise(spec: Spec, symbols: Symbols | None = None) -> Discretised:
    """The spec on `symbols`, or on its own."""
    hypotheses = _hypotheses(spec)
    own = {f"run_length[{i}]": term for i, term in enumerate(spec.run_length) if term.under is None}
    symbols = (
        symbols
        or _given_symbols(spec)
        or choose_symbols(hypotheses | own, spec.observation.bins, _WATCH_LOSS if spec.watch else _LOSS)
    )
    if spec.baseline and symbols.edges is None:
        raise InputError("baseline: gives real values in standard units. Use continuous laws, or edges.")
    coefficients = [
        abs(leaf.ar_coefficient)
        for laws in (hypotheses | own).values()
        for leaf in laws.leaves()
        if leaf.ar_coefficient
    ]
    encoding, next_theta = _memory(spec.memory, Encoding(symbols.values, symbols.edges), bool(coefficients))
    # Beyond the outer edges the previous value is unbounded, so the next could be anything, and could stay out
    # for ever. A table stands still out there, which makes its errors true however long that lasts. Only its
    # run lengths rest on `staying`. A test with a budget cannot stand still, and assumes nothing.
    if coefficients and not any(term.under == ANYTHING for term in spec.run_length):
        symbols = replace(symbols, staying=min(max(0.5, *coefficients), 0.99))
    previous = spec.memory is not None and spec.memory.kind == "previous"
    symbols = replace(symbols, thetas=len(next_theta), previous=previous)
    sets = {name: law_set(laws, symbols, f"hypotheses.{name}") for name, laws in spec.hypotheses.items()}
    fixed_start = spec.memory is not None and spec.memory.initial is not None and len(next_theta) > 1
    problem = Problem(
        names=tuple(sets),
        sets=tuple(sets.values()),
        next_theta=next_theta,
        initial=encoding.initial_theta if fixed_start else None,
        terms=() if spec.watch else _terms(spec, sets, symbols),
        limits=np.array([laws.max_error for laws in spec.hypotheses.values()], np.float64),
        costs=np.array([laws.error_cost for laws in spec.hypotheses.values()], np.float64),
        normal=list(sets).index(spec.watch.normal) if spec.watch else None,
        false_alarm_every=spec.watch.false_alarm_every if spec.watch else None,
        waits=symbols.staying is not None,
    )
    notes = {
        "symbols": encoding.symbols,
        "information_lost": information_lost(hypotheses, symbols),
        "enclosed": any(map(is_enclosed, (hypotheses | own).values())),
    } | ({"excursion": 1 / (1 - symbols.staying)} if symbols.staying else {})
    if spec.watch:
        encoding = replace(encoding, expected=_normal_level(spec.hypotheses[spec.watch.normal], problem, encoding))
    return Discretised(problem, encoding, notes)


def problem_against(spec: Spec, policy: Policy, designed: Problem) -> tuple[Problem, dict[str, Any]]:
    """Another spec's laws on a policy's symbols, with notes on that. Prices stay the policy's if it has none."""
    if set(spec.hypotheses) != set(policy.hypotheses):
        raise InputError(f"hypotheses: must be the policy's, which are {', '.join(map(repr, policy.hypotheses))}.")
    own, given = policy.encoding, _given_symbols(spec)
    by_law = all(leaf.law is not None for laws in spec.hypotheses.values() for leaf in laws.leaves())
    if given and not by_law and (given.values != own.values or not np.array_equal(given.edges, own.edges)):  # type: ignore[arg-type]
        raise InputError("observation: differs from the policy's, so its masses are not of the policy's symbols.")
    if spec.baseline and spec.document()["baseline"] != policy.spec.get("baseline"):
        raise InputError("baseline: differs from the policy's. Leave it out, and give the laws in standard units.")
    ordered = {name: spec.hypotheses[name] for name in policy.hypotheses}
    finite = discretise(spec.model_copy(update={"hypotheses": ordered, "watch": None}), Symbols(own.values, own.edges))
    problem = finite.problem
    if spec.memory is None:
        # Independent data, seen by a table that may have a memory of its own.
        thetas = len(designed.next_theta)
        problem = replace(
            problem,
            sets=tuple(laws.repeated(thetas) for laws in problem.sets),
            terms=tuple(replace(term, laws=term.laws.repeated(thetas)) for term in problem.terms),
            next_theta=designed.next_theta,
            initial=designed.initial,
        )
    same_filter = (finite.encoding.coefficients, finite.encoding.decay) == (own.coefficients, own.decay)
    if not same_filter or (
        len(designed.next_theta) > 1 and not np.array_equal(problem.next_theta, designed.next_theta)
    ):
        raise InputError(
            "memory: differs from the policy's, and a table can be certified only on its own theta. Use the same."
        )
    unpriced = np.isnan(problem.limits) & np.isnan(problem.costs)
    costs = np.where(unpriced, designed.costs, problem.costs)
    return replace(problem, costs=costs, normal=designed.normal), finite.notes


def baseline_arrays(spec: Spec) -> dict[str, NDArray[Any]]:
    """The spec's baselines as arrays of the policy file."""
    given = spec.baseline
    if given is None:
        return {}
    rows, profiles = [], list[tuple[float, float]]()
    for each in (given, *given.keys.values()):
        levels = each.levels or []
        shape = each.level, each.scale, each.skew, each.correlation, each.quantum
        rows.append((*shape, each.period or 1.0, len(profiles), len(levels)))
        profiles += zip(levels, each.spreads or [1.0] * len(levels), strict=True)
    stored = baselines.Baselines(
        np.array(rows, baselines.FITTED),
        np.array(profiles, np.float64).reshape(-1, 2),
        given.warm_up,
        given.learn,
        given.usual,
        given.origin,
        given.interval or 0.0,
    )
    return baselines.to_arrays(stored, list(given.keys))


def _given_symbols(spec: Spec) -> Symbols | None:
    if spec.observation.values:
        return Symbols(values=tuple(spec.observation.values))
    return Symbols(edges=np.array(spec.observation.edges)) if spec.observation.edges else None


def _normal_level(normal: Laws, problem: Problem, encoding: Encoding) -> float | None:
    """The mean of normal data, or their median where there is no mean; None where neither is known."""
    law = make_law(normal.law) if normal.law is not None else None
    if isinstance(law, Law):
        level = law.frozen.mean() if hasattr(law.frozen, "mean") else np.nan
        feedback = sum(encoding.coefficients) / (1 - encoding.decay) + (normal.ar_coefficient or 0)
        return float((level if np.isfinite(level) else law.frozen.ppf(0.5)) / (1 - feedback)) if feedback < 1 else None
    if encoding.values is None or encoding.categories or len(problem.next_theta) > 1:
        return None
    return float(problem.sets[problem.normal or 0].central()[0] @ np.array(encoding.values))


def _terms(spec: Spec, sets: dict[str, LawSet], symbols: Symbols) -> tuple[Term, ...]:
    if not spec.run_length:
        return tuple(Term(name, 1 / len(sets), laws) for name, laws in sets.items())
    terms = []
    for index, term in enumerate(spec.run_length):
        if term.under is None:
            name = "its own law" if len(spec.run_length) == 1 else f"the law of term {index + 1}"
            laws = law_set(term, symbols, f"run_length[{index}]")
        elif term.under == ANYTHING:
            name, laws = ANYTHING, LawSet.bands(np.zeros((1, *symbols.shape)), np.ones((1, *symbols.shape)))
        else:
            names = list(dict.fromkeys([term.under] if isinstance(term.under, str) else term.under))
            laws = LawSet.union([sets[name] for name in names]).contaminated(term.contamination or 0.0)
            name = " or ".join(names)
        terms.append(Term(name, term.weight, laws))
    return tuple(terms)


def _memory(memory: Memory | None, encoding: Encoding, outside: bool) -> tuple[Encoding, Ints]:
    """The encoding with what it must remember, and `next_theta`. With `outside`, both outer bins are theta 0."""
    count = encoding.symbols
    if memory is None or memory.kind in ("ar", "ewma"):
        return _filter(memory, encoding) if memory else encoding, np.zeros((1, count), np.int32)
    thetas = len(memory.next) if memory.next is not None else count - outside
    if thetas * count > MAX_MASSES:
        raise InputError(f"memory: {thetas} values of theta by {count} symbols is too large. Use fewer of either.")
    rows = [[symbol % thetas for symbol in range(count)]] * thetas if memory.next is None else memory.next
    if not rows or any(len(row) != count or min(row) < 0 or max(row) >= thetas for row in rows):
        raise InputError(
            f"memory.next: needs one row for each theta, of {count} entries (one for each symbol) "
            f"from 0 to {max(thetas - 1, 0)}. Correct it."
        )
    next_theta, initial = np.array(rows, np.int32), memory.initial
    if initial is None:
        return replace(encoding, priming=_synchronising_length(next_theta)), next_theta
    if isinstance(initial, str) and memory.kind == "previous" and initial in (encoding.values or ()):
        initial = (encoding.values or ()).index(initial)
    if not isinstance(initial, int) or not 0 <= initial < thetas:
        raise InputError(f"memory.initial: is {initial!r}. Give a theta, a whole number from 0 to {thetas - 1}.")
    return replace(encoding, initial_theta=initial), next_theta


def _synchronising_length(next_theta: Ints) -> int:
    """After how many symbols theta no longer depends on where it began; 0 if it always can."""
    # Two values of theta are alike at depth d if every word of d symbols takes them to the same value.
    kinds = np.arange(len(next_theta))
    for length in range(len(next_theta)):
        if kinds.max() == 0:
            return length
        coarser = np.unique(kinds[next_theta], axis=0, return_inverse=True)[1].ravel()
        if coarser.max() == kinds.max():
            break
        kinds = coarser
    return 0


def _filter(memory: Memory, encoding: Encoding) -> Encoding:
    """The linear filter whose residuals the laws describe."""
    if encoding.edges is None:
        raise InputError(f'memory: kind = "{memory.kind}" gives real residuals. Use continuous laws, or edges.')
    decay = memory.decay or 0.0
    coefficients = tuple(memory.coefficients or [decay])
    if memory.initial is None:
        # Until an unknown past has faded from the statistic, the residuals do not follow their laws.
        priming = math.ceil(math.log(1e-9) / math.log(abs(decay))) if decay else len(coefficients)
        history = [0.0] * len(coefficients)
    elif isinstance(memory.initial, int | float):
        priming, history = 0, [float(memory.initial)] * len(coefficients)
    elif isinstance(memory.initial, list) and len(memory.initial) == len(coefficients):
        priming, history = 0, memory.initial
    else:
        raise InputError(f"memory.initial: give a number, or the last {len(coefficients)} values, newest first.")
    return replace(encoding, coefficients=coefficients, decay=decay, history=tuple(history), priming=priming)
