"""Specs that a user might write, drawn from a seed. All are feasible: the sets are apart, and horizons are ample.

Neighbouring hypotheses are `apart` standard deviations of one observation from each other, so that Wald's test of
them takes about `2 * log(1 / error) / apart**2` observations.
"""

import math

import numpy as np
from scipy import stats

from stopwise_design.certificate.repeated import certify_tests
from stopwise_design.model.discretise import discretise
from stopwise_design.solver.plan import classic_table

SHORTEST, LONGEST = 3, 100_000  # the run lengths that are aimed at
LONGEST_WITH_HORIZON = 500  # a table that counts needs states in proportion to the length to the power 1.5
FAMILIES = ("norm", "bernoulli", "poisson", "binom", "expon", "categories", "markov")
WIDENINGS = ("none", "none", "contamination", "band", "range")
TOTAL_VARIATION = 0.4  # between normal laws, for each standard deviation that they are apart


def draw(seed):
    """The spec as a dictionary, and a few words on its kind."""
    random = np.random.default_rng(seed)
    count = int(random.choice([2, 2, 2, 3, 3, 4]))
    family = str(random.choice(FAMILIES))
    widening = str(random.choice(WIDENINGS))
    length = log_uniform(random, SHORTEST, LONGEST)
    errors = [float(f"{log_uniform(random, 0.002, 0.1):.2g}") for _ in range(count)]
    apart = math.sqrt(2 * math.log(1 / min(errors)) / length)

    spec = {}
    if family in ("categories", "markov"):
        laws, apart = tilted(random, count, apart, family == "markov")
        widening = "band" if widening == "range" else widening
    else:
        laws, apart = named(random, family, count, apart, widening == "range")
    if family == "markov":
        spec["memory"] = {"kind": "previous"} | ({"initial": 0} if random.random() < 0.5 else {})
    if family == "norm" and random.random() < 0.25:
        spec["memory"] = {"kind": "ar", "coefficients": [round(random.uniform(0.2, 0.8), 2)]}

    share = random.uniform(0.03, 0.25) if widening in ("contamination", "band") else 0.0
    width = float(f"{share * min(variation(laws, apart), 0.5):.2g}")
    widened = {
        "contamination": {"contamination": width},
        "band": {"band": [1 - width, 1 + width * float(random.choice([1, 3, 10]))]},
    }.get(widening, {})
    spec["hypotheses"] = {f"h{k}": laws[k] | widened | {"max_error": errors[k]} for k in range(count)}
    if random.random() < 0.15:
        spec["run_length"] = [{"under": f"h{random.integers(count)}"}]

    words = [f"{count} {family}", *([widening] if widening != "none" else [])]
    if length <= LONGEST_WITH_HORIZON and random.random() < 0.4:
        fixed_size = (2 * stats.norm.isf(min(errors) / (count - 1)) / (apart * (1 - 2 * share))) ** 2
        spec["stopping"] = {"max_observations": math.ceil(random.uniform(1.3, 2.5) * fixed_size) + 3}
        words.append("horizon")
    return spec, ", ".join(words)


def classic_objective(spec, seconds=math.inf):
    """That of the classic test for the spec, set up in so many seconds. None if there is none."""
    problem = discretise(spec).problem
    table = classic_table(problem, seconds)
    return table and certify_tests(problem, table)["objective"]


def log_uniform(random, least, most):
    return math.exp(random.uniform(math.log(least), math.log(most)))


def named(random, family, count, apart, ranges):
    """Laws at equal steps on the scale that makes the variance constant. With `ranges`, the outer two are endless."""
    if family in ("bernoulli", "binom"):
        trials = 1 if family == "bernoulli" else int(random.integers(2, 12))
        first = 2 * math.asin(math.sqrt(log_uniform(random, 0.001, 0.5)))
        step = min(apart / math.sqrt(trials), (2.8 - first) / (count - 1))
        apart = step * math.sqrt(trials)
        values = np.sin((first + step * np.arange(count)) / 2) ** 2
        name, ends, fixed = "p", (0, 1), {"n": trials} if family == "binom" else {}
    elif family == "poisson":
        values = (math.sqrt(log_uniform(random, 0.05, 30)) + apart / 2 * np.arange(count)) ** 2
        name, ends, fixed = "mu", (0, math.inf), {}
    elif family == "expon":
        values = np.exp(apart * np.arange(count))
        name, ends, fixed = "scale", (0.01, 100 * values[-1]), {}
    else:
        values = apart * np.arange(count)
        name, ends, fixed = "loc", (-math.inf, math.inf), {"scale": 1}
    given = [float(f"{value:.7g}") for value in values]
    if ranges:
        given[0] = [ends[0], given[0]]
        given[-1] = [given[-1], float(ends[1])]
    return [{"law": {"family": family, name: value, **fixed}} for value in given], apart


def tilted(random, count, apart, markov):
    """Masses on a few symbols, each hypothesis tilted its own way from a common law, and how far apart they are."""
    symbols = int(random.integers(2 if markov else 3, 7))
    common = random.dirichlet(np.full(symbols, 4.0), symbols if markov else 1)
    directions = random.normal(size=(count, *common.shape))
    masses = None
    size = apart
    for _ in range(30):
        masses = common * np.exp(size * directions)
        masses /= masses.sum(axis=2, keepdims=True)
        roots = np.sqrt(masses)
        reached = min(
            2 * math.sqrt(((roots[i] - roots[j]) ** 2).sum(axis=1).mean()) for i in range(count) for j in range(i)
        )
        size = min(size * math.sqrt(apart / reached), 1.5)
    return [{"pmf": rows.tolist() if markov else rows[0].tolist()} for rows in masses], reached


def variation(laws, apart):
    """About the least total variation between two of the laws: a contamination of that size would join them."""
    if "pmf" in laws[0]:
        masses = np.array([np.atleast_2d(each["pmf"]) for each in laws])
        return min(np.abs(masses[i] - masses[j]).sum(axis=1).mean() / 2 for i in range(len(laws)) for j in range(i))
    first, second = ({**each["law"]} for each in laws[:2])
    family = getattr(stats, first.pop("family"))
    del second["family"]
    if not hasattr(family, "pmf") or isinstance(first.get("p", first.get("mu")), list):
        return TOTAL_VARIATION * apart
    counts = np.arange(200)
    return np.abs(family.pmf(counts, **first) - family.pmf(counts, **second)).sum() / 2
