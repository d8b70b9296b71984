"""The first example of the paper (section 8.1), from its formulas.

Three hypotheses on [-1, 1]: two bands of densities that lean left and right, and the uniform law, under
which the test should be shortest. Run it with `python examples/three_bands.py three_bands.npz`.
"""

import sys
from typing import Any

import numpy as np

from stopwise_design import design, load_spec


def spec(bins: int = 50, ceiling: float = 0.2) -> dict[str, Any]:
    """Densities lie between `a exp(-+2x) + 0.1`, of mass 0.9, and `a exp(-+2x) + ceiling`."""
    bounds = np.linspace(-1, 1, bins + 1)
    a = 0.7 / np.sinh(2)
    rising, width = a * np.diff(np.exp(2 * bounds)) / 2, np.diff(bounds)

    def band(masses: Any) -> dict[str, Any]:
        return {"lower": masses + 0.1 * width, "upper": masses + ceiling * width, "max_error": 0.01}

    uniform = {"law": {"family": "uniform", "loc": -1, "scale": 2}, "max_error": 0.01}
    return {
        "observation": {"edges": bounds[1:-1]},
        "hypotheses": {"left": band(rising[::-1]), "right": band(rising), "uniform": uniform},
        "run_length": [{"under": "uniform"}],
    }


if __name__ == "__main__":
    policy = design(load_spec(spec()))
    policy.save(sys.argv[1] if len(sys.argv) > 1 else "three_bands.npz")
    print({name: policy.certificate[name] for name in ("errors", "run_length", "lower_bound", "gap")})
