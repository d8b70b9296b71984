"""From a spec to the finite problem."""
