"""From the history of a metric to a watch spec. docs/monitoring.md describes the method."""
