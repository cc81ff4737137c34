apiVersion: 1
providers:
  - name: imcd
    folder: imcd
    type: file
    options:
      path: /etc/grafana/dashboards
