"""The pictures of section 8 of the paper, for any policy."""

from collections.abc import Iterator

import numpy as np
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from stopwise.arrays import Floats
from stopwise.policy import Policy
from stopwise_design.problem import Problem
from stopwise_design.report.drawing import Picture, colour, finish, label, legend, panels
from stopwise_design.report.states import StateMap
from stopwise_design.study.analysis import Analysis
from stopwise_design.study.simulation import sample, scenarios

_MOST = 8  # hypotheses with a panel of their own


def policy_pictures(policy: Policy) -> Iterator[Picture]:
    problem = Problem.of(policy)
    analysis = Analysis(policy)
    layout = StateMap(policy, problem, analysis)
    yield _regions(policy, layout)
    if policy.normal is None:
        figure, (axes,) = panels(1, height=3.8)
        layout.paint(axes, _log10(analysis.cost()), "log10 of the cost")
        yield finish(figure, "Cost", "What it costs to go on from each state, in observations and priced errors.")
    yield _performance(policy, analysis, layout)
    yield _laws(policy, analysis, layout)
    yield _run_lengths(policy)


def _log10(values: Floats) -> Floats:
    return np.log10(np.maximum(values, 1e-16))


def _regions(policy: Policy, layout: StateMap) -> Picture:
    figure, (axes,) = panels(1, height=1.8 if layout.flat else 5.6)
    count = len(policy.hypotheses)
    grid = np.linspace(layout.low, layout.high, 600)[None] if layout.flat else layout.grid
    # Outside the states a test stops, for the hypothesis with the greatest priced likelihood.
    scores = np.full((*grid.shape[:2], max(count, policy.table.log_z.shape[1])), -np.inf)
    scores[..., layout.columns] = grid[..., : len(layout.columns)]
    scores[..., layout.base] = 0
    if policy.normal is None:
        scores[..., :count] += np.log(list(policy.certificate["error_costs"].values()))
    else:
        scores[..., layout.base] = policy.certificate["threshold"]
    winners = scores[..., :count].argmax(axis=-1)
    style = {
        "cmap": ListedColormap([colour(k) for k in range(count)]),
        "vmin": -0.5,
        "vmax": count - 0.5,
        "alpha": 0.55,
    }
    if layout.flat:
        axes.imshow(winners, extent=(layout.low[0], layout.high[0], 0, 1), aspect="auto", **style)
        axes.axvspan(layout.points.min(), layout.points.max(), color="white")
        axes.set(xlabel=layout.titles[0], yticks=[])
    else:
        layout.image(axes, winners, **style)
        layout.image(axes, layout.pixels(policy.table.stop), cmap="Greys", vmin=0, vmax=2)
    (start,) = axes.plot(layout.origin[0], 0.5 if layout.flat else layout.origin[1], "k+", markersize=10)
    patches = [Patch(color=colour(k), alpha=0.55) for k in range(count)] + [Patch(facecolor="white", edgecolor="#999")]
    names = [f"decide {name}" if k != policy.normal else "not reached" for k, name in enumerate(policy.hypotheses)]
    legend(axes, [*patches, start], [*names, "go on", "start"])
    caption = "A test goes on where it is white, and may stop where it is grey. Colours stop it, or are never reached."
    return finish(figure, "Decision regions", caption)


def _performance(policy: Policy, analysis: Analysis, layout: StateMap) -> Picture:
    names = policy.hypotheses[:_MOST]
    if policy.normal is None:
        shown = {"run length": analysis.run_length()}
        shown |= {f"log10 of the error under {label(name)}": _log10(analysis.errors(name)) for name in names}
    else:
        titles = [
            f"observations to {'a false alarm' if k == policy.normal else label(name)}" for k, name in enumerate(names)
        ]
        shown = {title: analysis.run_length(name) for title, name in zip(titles, names, strict=True)}
    figure, all_axes = panels(len(shown))
    for axes, (title, values) in zip(all_axes, shown.items(), strict=True):
        layout.paint(axes, values, title)
    return finish(figure, "Performance by state", "The certified worst cases, from each state on.")


def _laws(policy: Policy, analysis: Analysis, layout: StateMap) -> Picture:
    table = policy.table
    encoding = policy.encoding
    chosen = {"at the start": layout.start}
    if policy.normal is None:
        log_z = table.log_z[layout.states, : len(policy.hypotheses)]
        lead = log_z - np.sort(log_z, axis=1)[:, -2:-1]
        for k, name in enumerate(policy.hypotheses[:3]):
            aim = np.abs(lead[:, k] - 0.6 * lead[:, k].max()) + 0.05 * np.ptp(log_z, axis=1)
            chosen[f"leaning to {label(name)}"] = int(layout.states[aim.argmin()])
    figure, all_axes = panels(len(chosen))
    if encoding.edges is None or len(encoding.edges) < 3:
        bounds = np.arange(encoding.symbols + 1) - 0.5
        per = "mass"
    else:
        widths = np.diff(encoding.edges)
        bounds = np.concatenate([encoding.edges[:1] - widths[0], encoding.edges, encoding.edges[-1:] + widths[-1]])
        per = "density"
    for axes, (title, state) in zip(all_axes, chosen.items(), strict=True):
        laws = analysis.least_favourable(state).values()
        lines = [
            axes.stairs(law / np.diff(bounds), bounds, baseline=None, color=colour(k), linewidth=1.5)
            for k, law in enumerate(laws)
        ]
        axes.set(title=title, ylabel=per, ylim=(0, None), xlabel="observation" if per == "density" else "symbol")
        if per == "density":
            axes.set_ylim(0, 1.25 * max((law / np.diff(bounds))[1:-1].max() for law in laws))
        if encoding.values and encoding.symbols <= 12:
            axes.set_xticks(range(encoding.symbols), [label(str(value)) for value in encoding.values])
    legend(all_axes[min(len(all_axes), 2 if len(all_axes) == 4 else 3) - 1], lines, policy.hypotheses)
    caption = (
        "The laws, one from each set, that are hardest to tell apart. The outermost bins hold everything beyond them."
    )
    return finish(figure, "Least favourable laws", caption)


def _run_lengths(policy: Policy) -> Picture:
    figure, (axes,) = panels(1, height=3.4)
    quiet = None if policy.normal is None else policy.hypotheses[policy.normal]
    shown = [each for each in scenarios(policy) if each.laws != "worst error" and each.truth != quiet][: 2 * _MOST]
    truths = list(dict.fromkeys([*policy.hypotheses, *(each.truth for each in shown)]))
    lines = []
    longest = 1.0
    for each in shown:
        lengths = sample(each, 4000, 0)[0]
        style = "-" if each.laws == "nominal" else "--"
        lines.append(axes.ecdf(lengths, color=colour(truths.index(each.truth)), linestyle=style))
        longest = max(longest, float(np.quantile(lengths, 0.995)))
    axes.set(xlabel="observations", ylabel="share that has decided", xlim=(0, 1.05 * longest))
    legend(axes, lines, [f"{label(each.truth)}, {each.laws}" for each in shown])
    return finish(figure, "Run-length distribution", "From 4,000 simulated runs under each law.")
