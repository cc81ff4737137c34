# Put your own database, PLC and loops here. See docs/deploy.md.
apiVersion: v1
kind: ConfigMap
metadata:
  name: imcd
data:
  imcd.toml: |
    [service]
    listen = "0.0.0.0:8080"
    group = "area1"
    # The password comes from PGPASSWORD.
    database = "postgresql+psycopg://imcd@postgres:5432/imcd"

    # Set the PLC's watchdog to 3 s or more, to ride through a takeover.
    [connections.plc]
    url = "opc.tcp://plc:4840"
    security = "none"
    heartbeat = "nsu=urn:plant;s=Heartbeat"

    [loops.TIC101]
    connection = "plc"
    period = 0.5
    mode = "manual"
    setpoint = 80.0
    tags = { pv = "nsu=urn:plant;s=TIC101.PV", out = "nsu=urn:plant;s=TIC101.OUT" }
    output = { low = 0.0, high = 100.0 }
    model = { type = "fopdt", gain = 1.5, lag = 10.0, delay = 2.0 }
    controller = { type = "imc", filter_time = 3.0 }
