"""What a query's series are, by its expression and the server's metadata."""

import json
import time

import numpy as np
import pytest

from running import wait_for
from servers import Web, stored_prometheus
from stopwise.prometheus.queries import Query
from support import need, run

TYPES = {
    "hits_total": {"counter"},
    "size_total": {"gauge"},
    "load": {"gauge"},
    "sent": {"counter"},
    "took": {"histogram"},
    "vague": {"unknown"},
    "mixed": {"gauge", "counter"},
}


@pytest.mark.parametrize(
    ("expression", "kind"),
    [
        ("hits_total", "counter"),
        ("size_total", "gauge"),
        ("sent_total", "counter"),
        ("took_count", "counter"),
        ("load_count", "auto"),
        ("vague", "auto"),
        ("mixed", "auto"),
        ('{job="a"}', "auto"),
        ("rate(hits_total[5m])", "gauge"),
        ("sum by (job) (increase(absent_total[1h])) * 100", "gauge"),
        ("histogram_quantile(0.9, rate(took_bucket[5m]))", "gauge"),
        ("rate(took_sum[5m]) / rate(took_count[5m])", "gauge"),
        ("sum(hits_total) / 1024", "counter"),
        ("count(hits_total)", "gauge"),
        ("hits_total + sent_total", "counter"),
        ("hits_total - sent_total", "auto"),
        ("1 - hits_total", "auto"),
        ("hits_total > 0 and load", "counter"),
        ("hits_total > bool 0", "gauge"),
        ("max_over_time((hits_total)[5m:])", "counter"),
        ("rate(hits_total[5m]) or vector(0)", "gauge"),
        ("with (a = load) a", "auto"),
    ],
)
def test_the_kind_of_a_query(expression, kind):
    assert Query(expression).kind(lambda name: TYPES.get(name, set())) == kind


@pytest.mark.slow
def test_a_real_servers_metadata_overrules_the_guess(keep, tmp_path):
    """A gauge that only grows, and a counter that has hardly ever risen."""
    need("prometheus", "promtool")
    times = int(time.time()) - 60 * np.arange(200, 2, -1)
    stored = "".join(f"size_total {1e6 + 7 * row} {at}\n" for row, at in enumerate(times))
    stored += "".join(f"faults {row // 90} {at}\n" for row, at in enumerate(times))
    exposed = "# TYPE size_total gauge\nsize_total 1\n# TYPE faults counter\nfaults 1\n"
    exporter = keep(Web(lambda *request: (200, exposed)))
    job = {"job_name": "a", "scrape_interval": "1s", "static_configs": [{"targets": [exporter.address]}]}
    server = keep(stored_prometheus(tmp_path / "prometheus", stored, config=json.dumps({"scrape_configs": [job]})))
    wait_for(lambda: server.get("/api/v1/metadata")["data"], 60)

    def counters(*flags):
        queries = "--query", 'size_total{job=""}', "--query", 'faults{job=""}'
        done = run(
            "fit", "--prometheus", server.url, *queries, "--history", "4h", "-o", tmp_path / "s.toml", "--json", *flags
        )
        return {key: own["counter"] for key, own in json.loads(done.stdout)["baselines"].items()}

    assert counters() == {"size_total": False, "faults": True}
    assert counters("--kind", "counter") == {"size_total": True, "faults": True}
