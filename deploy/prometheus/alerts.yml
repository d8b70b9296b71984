groups:
  - name: stopwise
    rules:
      # No `for` clause: the policy has already weighed the evidence, and waiting only adds delay.
      - alert: StopwiseAlarm
        # A monitor sends its own alerts, one for each series.
        expr: stopwise_keys_in_alarm > 0 unless on (job, instance) stopwise_series_left_out
        labels: { severity: warning }
        annotations:
          summary: "{{ $value }} keys of {{ $labels.policy }} are {{ $labels.decision }}. `stopwise decisions` names them."
      - alert: StopwiseGuaranteeLapsed
        expr: stopwise_model_stray_ratio > 0.1
        for: 30m
        labels: { severity: warning }
        annotations:
          summary: "The data of {{ $labels.policy }} have left its model, so its error rates may not hold. Fit it again."
      - alert: StopwiseDown
        expr: up{job="stopwise"} == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The daemon does not answer."
      - alert: StopwiseStorageFailing
        expr: stopwise_storage_up == 0
        labels: { severity: critical }
        annotations:
          summary: "The daemon cannot write its state, and acknowledges nothing."
      - alert: StopwiseReloadFailed
        expr: stopwise_last_reload_successful == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "The config or a policy on disk is bad. The old ones run, but a restart would fail."
      - alert: StopwiseRefusing
        expr: >-
          rate(stopwise_refused_messages_total{reason!="out_of_order"}[10m]) > 0
          or rate(stopwise_refused_observations_total{reason!="not_finite"}[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Input is refused as {{ $labels.reason }}. The daemon's log explains why."
      - alert: StopwiseUnreadableValues
        expr: rate(stopwise_unreadable_values_total[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: "Values come as text that is no number, and are skipped. The daemon's log has examples."
      - alert: StopwiseUpstreamLost
        expr: stopwise_sub_connected == 0
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "The daemon is not connected to the publisher of --sub."
      - alert: StopwiseKeysSilent
        expr: stopwise_keys_silent > 0 unless on (job, instance) stopwise_series_left_out
        for: 15m
        labels: { severity: info }
        annotations:
          summary: "{{ $value }} keys of {{ $labels.policy }} have stopped sending. `stopwise key silent` names them."
