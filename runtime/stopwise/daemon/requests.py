"""What an operator or a subscriber can ask on the router socket. docs/wire.md lists the requests."""

from typing import Any

import numpy as np

from stopwise.daemon.config import Retention
from stopwise.daemon.groups import Group
from stopwise.daemon.intake import Intake
from stopwise.daemon.ledger import Ledger
from stopwise.errors import InputError
from stopwise.settings import suggestion

OPS = ("status", "reset", "accept", "silent", "decisions", "resume", "categories")
MOST = 1000  # keys or decisions in an answer


def answer(request: dict[str, Any], ledger: Ledger, intake: Intake, retention: Retention) -> dict[str, Any]:
    """Raises `InputError` for a request that cannot be met."""
    op = request["op"]
    if op == "resume":
        return {"seq": ledger.producers.last(request.get("producer"))}
    if op == "categories":
        return {"categories": [name for group in ledger.groups for name in group.policy.encoding.categories or ()]}
    if op == "decisions":
        after, limit = request.get("after", 0), request.get("limit", MOST)
        if type(after) is not int or type(limit) is not int or after < 0 or limit < 1:
            raise InputError("after must be an id or 0, and limit a positive whole number.")
        return {"decisions": ledger.store.decisions(after, min(limit, MOST)), "last_id": ledger.last_id}
    if op not in OPS:
        raise InputError(f"there is no op {repr(op)[:40]}. {suggestion(str(op)[:40], OPS)}")
    intake.step()
    if op == "silent":
        quiet = [(group, silent_slots(group, ledger, retention)) for group in ledger.groups]
        names = [name for group, slots in quiet for name in group.engine.index.names(slots[:MOST])]
        return {"keys": names[:MOST], "count": sum(len(slots) for _, slots in quiet)}
    group, slot = _find(request.get("key"), ledger)
    if op != "status":
        before = group.engine.status(slot)
        group.engine.reset(slot) if op == "reset" else group.engine.accept(slot, request.get("level"))
        group.touch(np.array([slot], np.int32))
        normal = None if group.policy.normal is None else group.policy.hypotheses[group.policy.normal]
        if normal and before["last_decision"] not in (None, normal):
            # Subscribers who were told of the alarm are told that it is over.
            ending = {"decision": normal, "time": intake.now, "by": op}
            intake.decisions.append(
                {name: before[name] for name in ("key", "position", "observations", "policy")} | ending
            )
    waited = max(ledger.clock() - float(group.heard[slot]), 0.0) if slot < group.saved_keys else 0.0
    return group.engine.status(slot) | {"policy_name": group.name, "seconds_silent": waited}


def silent_slots(group: Group, ledger: Ledger, retention: Retention) -> Any:
    return np.flatnonzero(group.heard[: group.saved_keys] < ledger.clock() - retention.silent_after)


def _find(key: object, ledger: Ledger) -> tuple[Group, int]:
    for group in ledger.groups if isinstance(key, str) else ():
        if (slot := group.engine.index.find(str(key))) >= 0:
            return group, slot
    raise InputError(f"the key {repr(key)[:100]} is not known. It may never have sent a value, or have expired.")
