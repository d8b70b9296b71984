"""`stopwise monitor`: the daemon, fed by Prometheus queries, refitted on a schedule, and sending alerts."""
