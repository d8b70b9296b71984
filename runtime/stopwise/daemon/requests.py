"""What an operator or a subscriber can ask on the router socket. docs/wire.md lists the requests."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stopwise.arrays import Ints
from stopwise.daemon.config import Config, Retention
from stopwise.daemon.intake import Intake
from stopwise.daemon.state.endings import closing_decisions
from stopwise.daemon.state.groups import Group
from stopwise.daemon.state.ledger import Ledger
from stopwise.errors import InputError
from stopwise.settings import suggestion

MOST = 1000  # keys or decisions in an answer

Fields = dict[str, Any]
Details = Callable[[str, str], Fields]  # what else is known of the alarm of a policy's key


class Context(NamedTuple):
    ledger: Ledger
    intake: Intake
    config: Config
    details: Details


def answer(request: Fields, context: Context) -> Fields:
    """Raises `InputError` or `Refusal` for a request that cannot be met."""
    op = request["op"]
    if type(op) is not str or op not in _OPS:
        raise InputError(f"there is no op {repr(op)[:40]}. {suggestion(str(op)[:40], _OPS)}")
    context.intake.step()
    return _OPS[op](request, context)


def silent_slots(group: Group, ledger: Ledger, retention: Retention) -> Ints:
    return np.flatnonzero(group.heard[: group.saved_keys] < ledger.clock() - retention.silent_after)


def _resume(request: Fields, context: Context) -> Fields:
    return context.ledger.producers.resume(
        request.get("producer"), request.get("session"), context.config.limits.producers
    )


def _categories(request: Fields, context: Context) -> Fields:
    return {"categories": [name for group in context.ledger.groups for name in group.policy.encoding.categories or ()]}


def _decisions(request: Fields, context: Context) -> Fields:
    ledger = context.ledger
    after = request.get("after", 0)
    limit = request.get("limit", MOST)
    if type(after) is not int or type(limit) is not int or after < 0 or limit < 1:
        raise InputError("after must be an id or 0, and limit a positive whole number.")
    decisions = ledger.store.decisions(after, min(limit, MOST))
    return {"decisions": decisions, "last_id": ledger.last_id, "folder": ledger.identity}


def _silent(request: Fields, context: Context) -> Fields:
    quiet = [(group, silent_slots(group, context.ledger, context.config.retention)) for group in context.ledger.groups]
    names = [name for group, slots in quiet for name in group.engine.index.names(slots[:MOST])]
    return {"keys": names[:MOST], "count": sum(len(slots) for _, slots in quiet)}


def _alarms(request: Fields, context: Context) -> Fields:
    skip = request.get("skip", 0)
    if type(skip) is not int or skip < 0:
        raise InputError("skip must be a whole number from 0 on.")
    alarms = list[Fields]()
    count = 0
    for group in context.ledger.groups:
        slots = group.alarmed()
        chosen = slots[min(max(skip - count, 0), len(slots)) :][: MOST - len(alarms)]
        alarms += [alarm | context.details(group.name, alarm["key"]) for alarm in group.alarms(chosen)]
        count += len(slots)
    return {"alarms": alarms, "count": count}


def _known(request: Fields, context: Context) -> Fields:
    keys = request.get("keys")
    if type(keys) is not list or len(keys) > MOST or not all(type(key) is str for key in keys):
        raise InputError(f"keys must be an array of at most {MOST:,} strings.")
    return {"known": [any(group.engine.knows(key) for group in context.ledger.groups) for key in keys]}


def _status(request: Fields, context: Context) -> Fields:
    group, slot = _find(request, context.ledger)
    waited = max(context.ledger.clock() - float(group.heard[slot]), 0.0) if slot < group.saved_keys else 0.0
    return group.engine.status(slot) | {"policy_name": group.name, "seconds_silent": waited}


def _clear(request: Fields, context: Context) -> Fields:
    """`reset` and `accept`."""
    group, slot = _find(request, context.ledger)
    closing = closing_decisions(group, np.array([slot]), request["op"], context.intake.now)
    if request["op"] == "reset":
        group.engine.reset(slot)
    else:
        group.engine.accept(slot, request.get("level"))
    group.touch(np.array([slot], np.int32))
    context.intake.decisions += closing
    return _status(request, context)


def _mark(request: Fields, context: Context) -> Fields:
    """`mark` and `unmark`."""
    group, slot = _find(request, context.ledger)
    real = request.get("real")
    if request["op"] == "unmark":
        group.amend(group.engine.unmark(slot))
    elif request.get("undo") is True and real is None:
        group.amend(group.engine.mark(slot, None))
    elif type(real) is bool and "undo" not in request:
        group.amend(group.engine.mark(slot, real))
    else:
        raise InputError("mark needs real, as true or false; or else undo, as true.")
    return _status(request, context)


def _forget(request: Fields, context: Context) -> Fields:
    group, slot = _find(request, context.ledger)
    context.intake.decisions += context.ledger.forget(group, np.array([slot]), "forget")
    context.intake.step()
    return {"key": request["key"], "forgotten": True}


def _find(request: Fields, ledger: Ledger) -> tuple[Group, int]:
    key = request.get("key")
    for group in ledger.groups if isinstance(key, str) else ():
        if (slot := group.engine.index.find(str(key))) >= 0:
            return group, slot
    raise InputError(f"the key {repr(key)[:100]} is not known. It may never have sent a value, or have expired.")


_OPS: dict[str, Callable[[Fields, Context], Fields]] = {
    "status": _status,
    "reset": _clear,
    "accept": _clear,
    "mark": _mark,
    "unmark": _mark,
    "forget": _forget,
    "silent": _silent,
    "alarms": _alarms,
    "known": _known,
    "decisions": _decisions,
    "resume": _resume,
    "categories": _categories,
}
