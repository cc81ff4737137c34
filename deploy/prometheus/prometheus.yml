global:
  scrape_interval: 5s
  evaluation_interval: 5s

rule_files:
  - alerts.yml

scrape_configs:
  # The rules and the dashboards know the service by this job's name.
  - job_name: imcd
    static_configs:
      - targets: ["imcd:8080"]
