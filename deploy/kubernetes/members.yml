# A redundant pair. Never run on a cluster: see docs/deploy.md.
apiVersion: apps/v1
kind: StatefulSet
metadata:
  name: imcd
spec:
  serviceName: imcd-members
  replicas: 2
  # Otherwise the second member would not start while the first is not ready.
  podManagementPolicy: Parallel
  # Time for a new standby to catch up, before an update stops the other member.
  minReadySeconds: 30
  selector:
    matchLabels: { app: imcd }
  template:
    metadata:
      labels: { app: imcd }
    spec:
      affinity:
        podAntiAffinity:
          requiredDuringSchedulingIgnoredDuringExecution:
            - topologyKey: kubernetes.io/hostname
              labelSelector:
                matchLabels: { app: imcd }
      # Time to hand over, and to store the last history.
      terminationGracePeriodSeconds: 60
      automountServiceAccountToken: false
      # They would add variables that start with IMCD_.
      enableServiceLinks: false
      securityContext:
        runAsNonRoot: true
        runAsUser: 10001
        runAsGroup: 10001
        seccompProfile: { type: RuntimeDefault }
      containers:
        - name: imcd
          # Build it from the Dockerfile, and put your registry's name for it here.
          image: localhost/imcd:local
          args: [serve, --config, /etc/imcd/imcd.toml]
          ports:
            - { name: http, containerPort: 8080 }
          env:
            - name: POD_NAMESPACE
              valueFrom: { fieldRef: { fieldPath: metadata.namespace } }
            - name: IMCD_MEMBER
              valueFrom: { fieldRef: { fieldPath: metadata.name } }
            - name: IMCD_ADVERTISE
              value: http://$(IMCD_MEMBER).imcd-members.$(POD_NAMESPACE).svc:8080
            - name: IMCD_ADMIN_TOKEN
              valueFrom: { secretKeyRef: { name: imcd, key: admin-token } }
            - name: PGPASSWORD
              valueFrom: { secretKeyRef: { name: imcd, key: database-password } }
            - name: IMCD_LOG_FORMAT
              value: json
          startupProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 5
            timeoutSeconds: 5
            failureThreshold: 60
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            periodSeconds: 10
            timeoutSeconds: 5
            failureThreshold: 6
          # Not ?active=true: a standby would never be ready, and updates and drains would stall.
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            periodSeconds: 2
            timeoutSeconds: 2
          # No CPU limit: throttling makes scans late.
          resources:
            requests: { cpu: "1", memory: 1Gi }
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: { drop: [ALL] }
          volumeMounts:
            - { name: config, mountPath: /etc/imcd, readOnly: true }
            - { name: tmp, mountPath: /tmp }
      volumes:
        - { name: config, configMap: { name: imcd } }
        - { name: tmp, emptyDir: {} }
---
apiVersion: v1
kind: Service
metadata:
  name: imcd-members
spec:
  clusterIP: None
  # A member that has lost the plant must still answer users and Prometheus.
  publishNotReadyAddresses: true
  selector: { app: imcd }
  ports:
    - { name: http, port: 8080, targetPort: http }
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: imcd
spec:
  maxUnavailable: 1
  selector:
    matchLabels: { app: imcd }
