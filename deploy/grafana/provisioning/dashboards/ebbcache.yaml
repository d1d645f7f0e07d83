apiVersion: 1
providers:
  - name: ebbcache
    type: file
    options:
      path: /var/lib/grafana/dashboards
