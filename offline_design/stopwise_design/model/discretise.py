"""From a spec to the finite problem, and to the encoding by which the runtime finds its symbols."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stopwise.arrays import Ints
from stopwise.errors import InputError
from stopwise.policy import Encoding, Policy, baselines
from stopwise_design.certificate.separation import closest_pair
from stopwise_design.certificate.shape import stands_still
from stopwise_design.model.bins import choose_symbols, information_lost
from stopwise_design.model.encoding_check import check_masses, clear_of_atoms
from stopwise_design.model.laws import Law, LawRange, make_law
from stopwise_design.model.sets import Symbols, exact_set, is_enclosed, law_set, range_set
from stopwise_design.model.spec import ANYTHING, Baseline, Laws, Memory, Spec, Stopping
from stopwise_design.problem import LawSet, Problem, Span, Term, Timing

MAX_MASSES = 4_000_000
_LOSS, _WATCH_LOSS = 0.0015, 0.005  # of information, by automatic bins


@dataclass(frozen=True)
class Discretised:
    problem: Problem
    encoding: Encoding
    symbols: Symbols
    notes: dict[str, Any]  # what the certificate says about the step from spec to problem


def _hypotheses(spec: Spec) -> dict[str, Laws]:
    return {f"hypotheses.{name}": laws for name, laws in spec.hypotheses.items()}


def discretise(spec: Spec, symbols: Symbols | None = None, may_wait: bool = True) -> Discretised:
    """The spec on `symbols`, or on its own. `may_wait` is false for a table that is known not to stand still."""
    hypotheses = _hypotheses(spec)
    own = {f"run_length[{i}]": term for i, term in enumerate(spec.run_length) if term.under is None}
    symbols = _symbols(spec, hypotheses | own, symbols)
    if spec.baseline and symbols.edges is None:
        raise InputError("baseline: gives real values in standard units. Use continuous laws, or edges.")
    coefficients = [
        abs(leaf.ar_coefficient)
        for laws in (hypotheses | own).values()
        for leaf in laws.leaves()
        if leaf.ar_coefficient
    ]
    encoding, next_theta = _memory(spec.memory, Encoding(symbols.values, symbols.edges), bool(coefficients))
    encoding = replace(encoding, priming=_priming(spec, encoding))
    warm_up = _warm_up(spec) if spec.baseline and spec.baseline.learn else 0
    timing = _timing(spec, encoding.priming, warm_up)
    # Beyond the outer edges the previous value is unbounded, so the next could be anything, and could stay out
    # for ever. A table stands still out there, which makes its errors true however long that lasts. Only its
    # run lengths rest on `staying`. A test with a budget or a clock cannot stand still, and assumes nothing.
    if coefficients and may_wait and not timing.counts and not any(term.under == ANYTHING for term in spec.run_length):
        symbols = replace(symbols, staying=min(max(0.5, *coefficients), 0.99))
    previous = spec.memory is not None and spec.memory.kind == "previous"
    symbols = replace(symbols, thetas=len(next_theta), previous=previous)
    sets = {name: law_set(laws, symbols, f"hypotheses.{name}") for name, laws in spec.hypotheses.items()}
    sets = {name: _with_nearest_end(spec.hypotheses[name], name, sets, symbols) for name in sets}
    for (field, laws), found in zip(hypotheses.items(), sets.values(), strict=True):
        check_masses(laws, found, encoding, field)
    if spec.watch:  # a sum of evidence cannot commit to one choice, so a watch covers their union
        sets = {name: replace(laws, choices=()) for name, laws in sets.items()}
    priors = np.array([laws.prior or 1.0 for laws in spec.hypotheses.values()])
    fixed_start = spec.memory is not None and spec.memory.initial is not None and len(next_theta) > 1
    problem = Problem(
        names=tuple(sets),
        sets=tuple(sets.values()),
        next_theta=next_theta,
        initial=encoding.initial_theta if fixed_start else None,
        terms=() if spec.watch else _terms(spec, sets, symbols),
        limits=np.array([laws.max_error for laws in spec.hypotheses.values()], np.float64),
        costs=priors * np.array([laws.error_cost for laws in spec.hypotheses.values()], np.float64),
        normal=list(sets).index(spec.watch.normal) if spec.watch else None,
        false_alarm_every=spec.watch.false_alarm_every if spec.watch else None,
        waits=symbols.staying is not None,
        timing=timing,
        priming=encoding.priming + warm_up,
    )
    notes = {
        "symbols": encoding.symbols,
        "information_lost": information_lost(hypotheses, symbols),
        "enclosed": any(map(is_enclosed, (hypotheses | own).values())),
    } | ({"excursion": 1 / (1 - symbols.staying)} if symbols.staying else {})
    if spec.watch and any(laws.one_of for laws in hypotheses.values()):
        notes["enclosed"] = True
    if spec.watch:
        encoding = replace(encoding, expected=_normal_level(spec.hypotheses[spec.watch.normal], problem, encoding))
    return Discretised(problem, encoding, symbols, notes)


def _symbols(spec: Spec, sets: dict[str, Laws], fixed: Symbols | None) -> Symbols:
    """The `fixed` symbols of a policy, or the spec's, or those chosen for it."""
    aim = _WATCH_LOSS if spec.watch else _LOSS
    symbols = fixed or _given_symbols(spec) or choose_symbols(spec, sets, aim)
    computed = spec.baseline is not None or (spec.memory is not None and spec.memory.kind in ("ar", "ewma"))
    if not computed or symbols.edges is None:
        return symbols
    edges = clear_of_atoms(symbols.edges, sets.values())
    if fixed and not np.array_equal(edges, symbols.edges):
        raise InputError(
            "a law has an atom on one of the policy's edges, where the rounding of a residual decides its bin. "
            "Design a policy for these laws."
        )
    return replace(symbols, edges=edges)


def _whole_looks(spec: Spec, observations: int) -> int:
    """Rounded up, so that a key's position is a multiple of `look_every` at each of its looks."""
    return observations + -observations % spec.stopping.look_every


def _priming(spec: Spec, encoding: Encoding) -> int:
    """The observations that only set a key's memory. With a correlation, its first value is no innovation."""
    correlated = spec.baseline is not None and _is_correlated(spec)
    return _whole_looks(spec, encoding.priming + correlated)


def _warm_up(spec: Spec) -> int:
    assert spec.baseline
    return _whole_looks(spec, spec.baseline.warm_up)


def _timing(spec: Spec, priming: int, warm_up: int) -> Timing:
    """The table's horizon is what a key's warm-up and priming leave of `max_observations`."""
    stopping = spec.stopping
    most = stopping.max_observations
    if most is None:
        return Timing(None, stopping.look_every, stopping.at_random)
    horizon = most - most % stopping.look_every - priming - warm_up
    if horizon <= 0:
        raise _no_room_for_a_test(spec, priming, warm_up)
    return Timing(horizon, stopping.look_every, stopping.at_random)


def _no_room_for_a_test(spec: Spec, priming: int, warm_up: int) -> InputError:
    taken = priming + warm_up
    purposes = {"learn its baseline": warm_up, "set its memory": priming}
    remedies = {
        f"Raise it to well over {taken:,}": True,
        "give memory.initial": priming and spec.memory and spec.memory.initial is None,
        "set baseline.learn = false": warm_up,
    }
    purpose = " and ".join(words for words, applies in purposes.items() if applies)
    remedy = ", or ".join(words for words, applies in remedies.items() if applies)
    return InputError(
        f"stopping.max_observations: leaves no room for a test, since it counts the {taken:,} that a key first "
        f"takes to {purpose}. {remedy}."
    )


def _is_correlated(spec: Spec) -> bool:
    given = spec.baseline
    assert given
    return (given.learn and not given.usual) or any(each.correlation for each in (given, *given.keys.values()))


def _with_nearest_end(laws: Laws, name: str, sets: dict[str, LawSet], symbols: Symbols) -> LawSet:
    """A hypothesis's set. If it is a range, its nominal law is the end that is most like another hypothesis."""
    law = None if laws.law is None else make_law(laws.law)
    if not isinstance(law, LawRange):
        return sets[name]
    others = [closest for other, each in sets.items() if other != name for closest in each.fixed]

    def likeness(end: LawSet) -> float:
        return max(float(np.sqrt(np.prod(closest_pair(end, other), axis=0)).sum()) for other in others)

    nearest = max((exact_set(end, symbols, f"hypotheses.{name}") for end in law.ends()), key=likeness)
    return replace(sets[name], nominal=nearest.nominal, source=None if laws.widenings() else nearest.source)


def problem_against(spec: Spec, policy: Policy, designed: Problem) -> tuple[Problem, dict[str, Any]]:
    """Another spec's laws on a policy's symbols, with notes on that. Prices stay the policy's if it has none."""
    if set(spec.hypotheses) != set(policy.hypotheses):
        raise InputError(f"hypotheses: must be the policy's, which are {', '.join(map(repr, policy.hypotheses))}.")
    own = policy.encoding
    given = _given_symbols(spec)
    by_law = all(leaf.law is not None for laws in spec.hypotheses.values() for leaf in laws.leaves())
    if given and not by_law and (given.values != own.values or not np.array_equal(given.edges, own.edges)):  # type: ignore[arg-type]
        raise InputError("observation: differs from the policy's, so its masses are not of the policy's symbols.")
    if spec.baseline and spec.document()["baseline"] != policy.spec.get("baseline"):
        raise InputError("baseline: differs from the policy's. Leave it out, and give the laws in standard units.")
    ordered = {name: spec.hypotheses[name] for name in policy.hypotheses}
    baseline = spec.baseline or _baseline_of(policy)
    untimed = Stopping(observation_cost=spec.stopping.observation_cost)  # the timing is the policy's
    changes = {"hypotheses": ordered, "watch": None, "baseline": baseline, "stopping": untimed}
    waits = stands_still(policy.table, designed.next_theta)
    finite = discretise(spec.model_copy(update=changes), Symbols(own.values, own.edges), waits)
    problem = finite.problem
    if designed.normal is not None:
        problem = replace(problem, sets=tuple(replace(laws, choices=()) for laws in problem.sets))
    if spec.memory is None:
        # Independent data, seen by a table that may have a memory of its own.
        thetas = len(designed.next_theta)
        problem = replace(
            problem,
            sets=tuple(laws.repeated(thetas) for laws in problem.sets),
            terms=tuple(
                Term(term.name, term.weight, term.laws.repeated(thetas), term.span if thetas == 1 else None)
                for term in problem.terms
            ),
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
    if spec.memory is not None and (own.coefficients or len(designed.next_theta) > 1):
        problem = _from_the_policys_start(problem, finite.encoding, own)
    unpriced = np.isnan(problem.limits) & np.isnan(problem.costs)
    costs = np.where(unpriced, designed.costs, problem.costs)
    problem = replace(problem, costs=costs, normal=designed.normal, timing=designed.timing, priming=designed.priming)
    return problem, finite.notes


def _baseline_of(policy: Policy) -> Baseline | None:
    return Baseline.model_validate(policy.spec["baseline"]) if "baseline" in policy.spec else None


def _from_the_policys_start(problem: Problem, given: Encoding, own: Encoding) -> Problem:
    """The problem as a key of the policy meets it: after priming, at any theta, and else at the policy's start."""
    if own.priming:
        return replace(problem, initial=None)
    if (given.priming, given.initial_theta, given.history) != (0, own.initial_theta, own.history):
        raise InputError(
            "memory.initial: differs from the policy's, whose keys would begin with the wrong memory. Use the same."
        )
    return problem


def baseline_arrays(spec: Spec) -> dict[str, NDArray[Any]]:
    """The spec's baselines as arrays of the policy file."""
    given = spec.baseline
    if given is None:
        return {}
    rows = []
    profiles = list[tuple[float, float]]()
    for each in (given, *given.keys.values()):
        levels = each.levels or []
        shape = each.level, each.scale, each.skew, each.correlation, each.quantum
        rows.append((*shape, each.period or 1.0, len(profiles), len(levels)))
        profiles += zip(levels, each.spreads or [1.0] * len(levels), strict=True)
    stored = baselines.Baselines(
        np.array(rows, baselines.FITTED),
        np.array(profiles, np.float64).reshape(-1, 2),
        _warm_up(spec),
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
    cost = spec.stopping.observation_cost
    if not spec.run_length:
        shares = {name: laws.prior or 1 / len(sets) for name, laws in spec.hypotheses.items()}
        return tuple(Term(name, cost * shares[name], laws) for name, laws in sets.items())
    terms = []
    for index, term in enumerate(spec.run_length):
        span = None
        if term.under is None:
            name = "its own law" if len(spec.run_length) == 1 else f"the law of term {index + 1}"
            laws = law_set(term, symbols, f"run_length[{index}]")
            span = _span(term, symbols, f"run_length[{index}]")
        elif term.under == ANYTHING:
            name = ANYTHING
            laws = LawSet.bands(np.zeros((1, *symbols.shape)), np.ones((1, *symbols.shape)))
        else:
            names = list(dict.fromkeys([term.under] if isinstance(term.under, str) else term.under))
            laws = LawSet.union([sets[name] for name in names]).contaminated(term.contamination or 0.0)
            name = " or ".join(names)
        terms.append(Term(name, cost * term.weight, laws, span))
    return tuple(terms)


def _span(term: Laws, symbols: Symbols, field: str) -> Span | None:
    """A `one_of` that holds nothing but a range means that one value of that range holds throughout."""
    (member, *others) = term.one_of or [term]
    rate = term.contamination or 0.0
    law = None if member is term or others or member.law is None or member.widenings() else make_law(member.law)
    if not isinstance(law, LawRange):
        return None
    return Span(
        law.first,
        law.last,
        lambda value: exact_set(law.at(law.allowed(value)), symbols, field).contaminated(rate),
        lambda first, last: range_set(law.within(first, last), symbols, field).contaminated(rate),
    )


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
    next_theta = np.array(rows, np.int32)
    initial = memory.initial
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
        priming = 0
        history = [float(memory.initial)] * len(coefficients)
    elif isinstance(memory.initial, list) and len(memory.initial) == len(coefficients):
        priming = 0
        history = memory.initial
    else:
        raise InputError(f"memory.initial: give a number, or the last {len(coefficients)} values, newest first.")
    return replace(encoding, coefficients=coefficients, decay=decay, history=tuple(history), priming=priming)
