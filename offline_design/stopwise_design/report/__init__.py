"""One self-contained HTML page about a policy, and about what it makes of some data."""
