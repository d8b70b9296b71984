# For `stopwise monitor`. It sends its alarms to Alertmanager by itself, and these rules watch over that.
groups:
  - name: stopwise-series
    rules:
      # 0 at the expected value, and 1 or -1 at the ends of the range.
      - record: stopwise:series_departure
        expr: (stopwise_series_value - stopwise_series_expected) / (stopwise_series_upper - stopwise_series_expected > 0)
      - alert: StopwiseAlertsUndelivered
        expr: >-
          rate(stopwise_alert_requests_total{result="failure"}[10m]) > 0
          unless ignoring (result) rate(stopwise_alert_requests_total{result="success"}[10m]) > 0
        labels: { severity: critical }
        annotations:
          summary: "The monitor cannot deliver alerts to {{ $labels.receiver }}."
      - alert: StopwiseAlarmUndelivered
        expr: stopwise_series_alarm == 1 and on () ALERTS{alertname="StopwiseAlertsUndelivered"}
        labels: { severity: warning }
        annotations:
          summary: "A series of {{ $labels.query }} is in alarm, which the monitor could not tell."
      - alert: StopwiseSkipping
        expr: increase(stopwise_skipped_instants_total[30m]) > 3
        labels: { severity: info }
        annotations:
          summary: "Prometheus keeps failing for some instants of {{ $labels.query }}, which go unwatched."
