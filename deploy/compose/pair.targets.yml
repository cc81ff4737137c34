# Copy this to deploy/prometheus/ while the profile `pair` is on.
- targets: ["imcd-a:8080", "imcd-b:8080"]
