"""Reading series from Prometheus."""
