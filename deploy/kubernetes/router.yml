# The Service `imcd`, which leads to the active member. Control does not depend on it.
apiVersion: v1
kind: Service
metadata:
  name: imcd
spec:
  selector: { app: imcd-router }
  ports:
    - { name: http, port: 8080, targetPort: http }
---
apiVersion: v1
kind: ConfigMap
metadata:
  name: imcd-router
data:
  haproxy.cfg: |
    global
      maxconn 1000

    resolvers cluster
      parse-resolv-conf
      accepted_payload_size 8192

    defaults
      mode http
      timeout connect 2s
      timeout check 2s
      timeout client 10m
      timeout server 10m
      default-server check inter 500ms rise 1 fall 2 resolvers cluster init-addr none

    frontend api
      bind :8080
      use_backend active if { nbsrv(active) gt 0 }
      default_backend any

    backend active
      option httpchk GET /readyz?active=true
      # Not by status: an active member that has lost one PLC answers 503, and still takes changes.
      http-check expect ! string "this is a standby"
      server imcd-0 "imcd-0.imcd-members.${POD_NAMESPACE}.svc.cluster.local:8080"
      server imcd-1 "imcd-1.imcd-members.${POD_NAMESPACE}.svc.cluster.local:8080"

    # With no active member, reads still work.
    backend any
      option httpchk GET /healthz
      server imcd-0 "imcd-0.imcd-members.${POD_NAMESPACE}.svc.cluster.local:8080"
      server imcd-1 "imcd-1.imcd-members.${POD_NAMESPACE}.svc.cluster.local:8080"
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: imcd-router
spec:
  replicas: 2
  selector:
    matchLabels: { app: imcd-router }
  template:
    metadata:
      labels: { app: imcd-router }
    spec:
      affinity:
        podAntiAffinity:
          preferredDuringSchedulingIgnoredDuringExecution:
            - weight: 100
              podAffinityTerm:
                topologyKey: kubernetes.io/hostname
                labelSelector:
                  matchLabels: { app: imcd-router }
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 99
        runAsGroup: 99
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: haproxy
          image: haproxy:3.0.11
          ports:
            - { name: http, containerPort: 8080 }
          env:
            - name: POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
          readinessProbe:
            tcpSocket: { port: http }
          resources:
            requests: { cpu: 50m, memory: 64Mi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /usr/local/etc/haproxy, readOnly: true }
      volumes:
        - { name: config, configMap: { name: imcd-router } }
