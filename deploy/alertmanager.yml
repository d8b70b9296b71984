# Pages on incidents, and only records the alarms of single series. It needs a monitor with incidents_by.
route:
  receiver: record
  group_by: [alertname, query]
  routes:
    # Incidents that open together, as for several queries at once, are one notification, and each later one notifies again.
    # For a pager that keeps one ticket for each group, write group_by: ["..."], so that each incident has its own.
    - matchers: [alertname="StopwiseIncident"]
      receiver: page
      group_by: [alertname]
      group_wait: 30s
      group_interval: 1m
    # Each of these means that an incident could go unnoticed.
    - matchers: ['alertname=~"Stopwise(NoData|Down|StorageFailing|AlertsUndelivered)"']
      receiver: page
      group_by: [alertname]
      group_interval: 1m

receivers:
  # Give this one your pager, for example:
  #   webhook_configs: [{ url: "https://pager.example.org/hook" }]
  - name: page
  # Alertmanager's own page lists these. Add a chat channel to keep them for longer.
  - name: record
