"""A certificate in plain words and tables, for the terminal and the report alike."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from stopwise.terminal.bounds import at_least, at_most
from stopwise_design.certificate.scope import covers
from stopwise_design.certificate.shape import ENDLESS
from stopwise_design.obstacles import SENTENCES

Certificate = Mapping[str, Any]
_WIDE_GAP = 0.9
_WORTH_SAYING = 0.001  # a chance


@dataclass(frozen=True)
class Section:
    heading: str
    header: tuple[str, ...] = ()
    rows: tuple[tuple[str, ...], ...] = ()
    sentences: tuple[str, ...] = ()


def _as_time(observations: float, interval: float | None) -> str:
    return "" if interval is None else f" ({_duration(observations * interval)})"


def _duration(seconds: float) -> str:
    units = (("years", 31557600), ("days", 86400), ("hours", 3600), ("minutes", 60), ("seconds", 1))
    name, size = next((unit for unit in units if seconds >= 2 * unit[1]), units[-1])
    return f"{at_least(seconds / size, 3)} {name}"


def how_often(certificate: Certificate, spec: Mapping[str, Any]) -> str:
    """An adaptive policy's false alarms, as words that can follow "at most"."""
    quiet = certificate["false_alarm_every"]
    given = spec["adaptive"]
    in_time = certificate["interval"] and given.get("budget_in", "time") == "time"

    def every(observations: float) -> str:
        return (
            _duration(observations * certificate["interval"]) if in_time else f"{at_least(observations)} observations"
        )

    keys = len(given.get("keys", ()))
    fleet = f", which is every {every(quiet / keys)} for all {keys:,} together" if keys > 1 else ""
    return f"every {every(quiet)} on average for {'each' if keys else 'a'} series{fleet}"


def _parameter(value: object) -> str:
    return f"[{', '.join(map(str, value))}]" if isinstance(value, list) else str(value)


def _describe(laws: Mapping[str, Any]) -> str:
    law = laws.get("law")
    if "any_of" in laws:
        text = "any of: " + "; ".join(map(_describe, laws["any_of"]))
    elif "one_of" in laws:
        text = "throughout, one of: " + "; ".join(map(_describe, laws["one_of"]))
    elif isinstance(law, Mapping) and "family" in law:
        parameters = (f"{name}={_parameter(value)}" for name, value in law.items() if name != "family")
        text = f"{law['family']}({', '.join(parameters)})"
    else:
        kinds = {
            "law": "a law given in Python",
            "pmf": "the given masses",
            "lower": "masses within the given band",
        }
        text = next(
            (words for name, words in kinds.items() if name in laws),
            "a distribution function within the given bounds",
        )
    widenings = {
        "ar_coefficient": "plus {} times the previous value",
        "shift": "shifted by {0[0]} to {0[1]}",
        "band": "with masses {0[0]} to {0[1]} times those",
        "divergence": "within {0[radius]} in {0[kind]}",
        "cdf_within": "within {} in distribution function",
        "contamination": "with any outliers at the rate {}",
    }
    return ", ".join([text, *(words.format(laws[name]) for name, words in widenings.items() if laws.get(name))])


def _assumptions(certificate: Certificate, spec: Mapping[str, Any]) -> Section:
    memory = spec.get("memory", {})
    subject = {"ar": "autoregression residual", "ewma": "residual from the moving average"}.get(
        memory.get("kind"), "observation"
    )
    if "baseline" in spec:
        subject += ", in the standard units of its key's baseline,"
    sentences = [
        f"Given everything before it, each {subject} follows some law of its hypothesis, perhaps another each time:"
    ]
    sentences += [f"  {name}: {_describe(laws)}" for name, laws in spec.get("hypotheses", {}).items()]
    if "initial" in memory and memory["kind"] in ("previous", "table") and "errors" in certificate:
        later = ", ".join(f"{name} {at_most(error, 3)}" for name, error in certificate["errors_from_any_theta"].items())
        sentences.append(
            f"The figures are for a test that starts at theta = {memory['initial']}. From any theta the errors "
            f"are at most: {later}."
        )
    if certificate.get("information_lost") is not None:
        sentences.append(
            f"Values are put in {certificate['symbols']} bins, which lose {certificate['information_lost']:.2%} "
            "of the information."
        )
    if "excursion" in certificate:
        sentences.append(
            "Beyond the outer edges a test waits. Its errors hold however long; its run lengths assume that values "
            f"stay out there for at most {certificate['excursion']:.3g} observations on average."
        )
    sentences += covers(spec)
    if certificate.get("randomised"):
        sentences.append(
            "It stops at random. Each lot or experiment needs a key or a seed of its own, for fresh draws."
        )
    if certificate.get("enclosed"):
        sentences.append(
            "Some sets are enclosed in bands. The figures are those of the bands, so they err on the safe side."
        )
    return Section("Assumptions", sentences=tuple(sentences))


def _timing(certificate: Certificate, spec: Mapping[str, Any]) -> list[str]:
    every = certificate["look_every"]
    looks = f", and may stop only after every {every:,}" if every > 1 else ""
    most = certificate["max_observations"]
    if most == ENDLESS:
        return [f"A test may stop only after every {every:,} observations, and has no last look."]
    sentences = [f"A test takes at most {most:,} observations{looks}."]
    if priming := certificate.get("priming"):
        sentences.append(
            f"That includes up to {priming:,} with which a new key only sets its memory or baseline. "
            "The means leave those out."
        )
    elif priming is None and ("memory" in spec or "baseline" in spec):
        sentences.append("Any with which a new key only sets its memory or baseline come on top of that.")
    return sentences


def _tests(certificate: Certificate, spec: Mapping[str, Any]) -> list[Section]:
    rows = []
    for name, error in certificate["errors"].items():
        limit = spec.get("hypotheses", {}).get(name, {}).get("max_error")
        lengths = certificate["run_lengths"][name]
        verdict = "-" if limit is None else f"{limit:g}" + ("" if error <= limit else " EXCEEDED")
        typical = at_most(lengths["nominal"], none="-")
        rows.append(
            (
                name,
                at_most(error),
                verdict,
                typical,
                at_most(lengths["worst"]),
                at_least(certificate["time_between_errors"][name], 3),
            )
        )
    header = (
        "if the truth is",
        "error at most",
        "limit",
        "observations, nominal",
        "at worst",
        "false alarms every",
    )
    sentences = [
        "Observations are the mean of one test; false alarms, at least that many apart on average, are wrong decisions."
    ]
    if "max_observations" in certificate:
        sentences += _timing(certificate, spec)
    terms = " + ".join(
        f"{term['weight']:.3g} x {at_most(term['worst'])} ({term['under']})" for term in certificate["terms"]
    )
    optimum = [f"Worst-case run length: {at_most(certificate['run_length'], 5)} = {terms}."]
    if certificate["objective"] != certificate["run_length"]:
        optimum.append(f"With the price of errors, the objective is {at_most(certificate['objective'], 5)}.")
    if certificate["gap"] is not None:
        digits = 2 if certificate["gap"] < _WIDE_GAP else 4
        scope = " on those bands" if certificate.get("enclosed") else ""
        scope += " under the same stopping schedule" if "max_observations" in certificate else ""
        optimum.append(
            f"No test that sees the same symbols does better than {at_least(certificate['lower_bound'], 5)}{scope}, "
            f"so this one is within {at_most(100 * certificate['gap'], digits)}% of the optimum."
        )
    if certificate.get("gap_held_by") in SENTENCES:
        optimum.append(SENTENCES[certificate["gap_held_by"]])
    if [term["under"] for term in certificate["terms"]] == ["anything"]:
        optimum.append(
            "This test takes its full time even when the answer is plain. To decide early at almost no cost, "
            "add a [[run_length]] of weight 0.15 under each hypothesis."
        )
    unions = [name for name, laws in spec.get("hypotheses", {}).items() if "any_of" in laws]
    if unions:
        optimum.append(
            f"With any_of, {unions[0]!r} may switch between its members at every observation, and that is the optimum "
            "meant here. If one unknown member holds throughout, write one_of: the test can be several times shorter."
        )
    return [
        Section("Guarantee", header, tuple(rows), tuple(sentences)),
        Section("Closeness to the optimum", sentences=tuple(optimum)),
    ]


def _watch(certificate: Certificate) -> list[Section]:
    quiet = certificate["false_alarm_every"]
    rows = tuple(
        (
            name,
            at_most(delay["nominal"], none="-"),
            at_most(delay["worst"]),
            at_most(certificate["recovery_delays"][name]["worst"]),
            at_least(certificate["false_recovery_every"][name], 2),
        )
        for name, delay in certificate["delays"].items()
    )
    header = ("fault", "delay, nominal", "delay at worst", "recovery at worst", "false recovery every")
    sentences = (
        f"A false alarm comes on average at most once in {at_least(quiet)} observations of a "
        f"key{_as_time(quiet, certificate.get('interval'))}.",
        "The table is in observations, on average. Nominal is the typical fault, and worst the hardest one covered.",
        *_wrong_faults(certificate),
    )
    return [Section("Guarantee", header, rows, sentences)]


def _wrong_faults(certificate: Certificate) -> list[str]:
    chances = certificate.get("wrong_fault_first", {})
    return [
        f"Under {name!r}, the first alarm names another fault with a chance of up to {at_most(chance, 2)}."
        for name, chance in chances.items()
        if chance >= _WORTH_SAYING
    ]


def _least_delays(certificate: Certificate) -> list[Section]:
    if not certificate.get("least_delays"):
        return []
    rows = tuple(
        (name, at_most(certificate["delays_from_normal"][name]), at_least(least))
        for name, least in certificate["least_delays"].items()
    )
    sentence = (
        "The bound is for a detector that watches for that one fault alone, sees the same symbols and has the same "
        "false-alarm time. Watching for several, and telling them apart, must cost something more."
    )
    header = "fault", "delay at worst, from normal", "no detector is below"
    return [Section("Closeness to the optimum", header, rows, (sentence,))]


def _scores(certificate: Certificate, spec: Mapping[str, Any]) -> list[Section]:
    (guarantee,) = _watch(certificate)
    sentences = (
        f"A false alarm comes at most {how_often(certificate, spec)}.",
        "The table is in observations, on average, from when a series has left its expected range: far (nominal), or "
        "barely (worst). `stopwise fit` says how large a change must be for that.",
    )
    assumptions = (
        "The certificate speaks of scores, not of raw values. A score is a series' distance from its own level, trend "
        "and pattern, over a limit set by what is rare for that series.",
        "  normal: large scores are no more frequent, and last no longer, than on the real series from which the "
        "model was learnt",
        "  a fault: nine scores in ten are beyond the limit; nominally, far beyond it",
        "A series whose behaviour changes for good can alarm more often, until it has learnt the change.",
    )
    return [replace(guarantee, sentences=sentences), Section("Assumptions", sentences=assumptions)]


def sections(certificate: Certificate, spec: Mapping[str, Any]) -> list[Section]:
    if "adaptive" in spec and not spec.get("hypotheses"):
        return _scores(certificate, spec)
    body = _watch(certificate) + _least_delays(certificate) if "delays" in certificate else _tests(certificate, spec)
    return [body[0], _assumptions(certificate, spec), *body[1:]]


def comparison(certificate: Certificate, others: Mapping[str, Any]) -> Section:
    names = {"fixed_size": "fixed size", "sprt": "Wald's SPRT"}
    rows = []
    for name, found in {
        "this policy": certificate,
        **{names[name]: found for name, found in others.items()},
    }.items():
        errors = ", ".join(at_most(error, 2) for error in found["errors"].values()) if found else "not worked out"
        rows.append(
            (
                name,
                *(at_most(found[figure], 5) if found else "-" for figure in ("run_length", "objective")),
                errors,
            )
        )
    return Section(
        "Beside classic tests, on the same sets and limits",
        ("test", "run length at worst", "objective", "errors at most"),
        tuple(rows),
    )
