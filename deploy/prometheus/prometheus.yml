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
    # More targets, such as the pair's. Files that come and go are noticed without a restart.
    file_sd_configs:
      - files: ["*.targets.yml"]
        refresh_interval: 30s
