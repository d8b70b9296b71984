"""The operating characteristic, and the mean run length beside it."""

from typing import Any

from stopwise.policy import Policy
from stopwise_design.report.drawing import Picture, colour, finish, label, legend, panels


def curve_picture(policy: Policy, curve: dict[str, Any]) -> Picture:
    figure, (lengths, chances) = panels(2, height=3.4)
    points = curve["points"]
    watching = policy.normal is not None
    values = [point["value"] for point in points]
    names = list(points[0]["decisions"])
    lengths.plot(values, [point["run_length"] for point in points], ".-", color="#333")
    lengths.set(xlabel=label(curve["parameter"]), ylabel="mean observations", yscale="log" if watching else "linear")
    lines = [
        chances.plot(values, [p["decisions"][name] for p in points], ".-", color=colour(policy.hypotheses.index(name)))[
            0
        ]
        for name in names
    ]
    chances.set(xlabel=label(curve["parameter"]), ylabel=f"chance of the {'first alarm' if watching else 'decision'}")
    legend(chances, lines, names)
    caption = f"Computed from the table, for independent observations of {curve['law']['family']} without outliers."
    return finish(figure, "Operating characteristic", caption)
