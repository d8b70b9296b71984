apiVersion: 1
providers:
  - name: stopwise
    type: file
    options:
      path: /var/lib/grafana/dashboards
