"""False pages against the budget, on the series that the constants were learnt from and on others."""

from labelled import DATA, Labelled, begun_later, figures, judge, load, read_hosts
from measuring import table
from monitors import Monitor

BUDGETS = (7, 14, 30, 90, 180)  # days


def spent(monitors: dict[Labelled, Monitor], days: int) -> str:
    judged = ((series, judge(series, own.set_budget(days), faults=False)) for series, own in monitors.items())
    found = figures(judged)["all"]
    return f"{found['false']} ({found['days'] / days:.0f})"


if __name__ == "__main__":
    labelled = load(__doc__)
    trials = {
        "labelled": labelled,
        "begun later": list(map(begun_later, labelled)),
        "hosts": read_hosts(DATA / "hosts"),
    }
    watching = {name: {series: Monitor(series) for series in own} for name, own in trials.items() if own}
    rows = ((f"`{days}d`", *(spent(monitors, days) for monitors in watching.values())) for days in BUDGETS)
    table(("false pages (allowed)", *watching), rows)
