# An aggregator keeps nothing on disk. It exits, and is started again, until the Job has migrated.
apiVersion: apps/v1
kind: Deployment
metadata: {name: tallygate-aggregator}
spec:
  replicas: 2
  selector:
    matchLabels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: aggregator}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: aggregator}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7420"}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 40
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: aggregator}
      containers:
        - name: aggregator
          image: tallygate
          args: [aggregate]
          envFrom:
            - configMapRef: {name: tallygate}
          env:
            - name: TALLYGATE_KAFKA_PASSWORD
              valueFrom: {secretKeyRef: {name: tallygate, key: TALLYGATE_KAFKA_PASSWORD}}
            - name: TALLYGATE_NATS
              valueFrom: {secretKeyRef: {name: tallygate, key: TALLYGATE_NATS}}
            - name: TALLYGATE_CLICKHOUSE
              valueFrom: {secretKeyRef: {name: tallygate, key: TALLYGATE_CLICKHOUSE}}
          resources:
            requests: {cpu: 250m, memory: 1Gi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
          ports:
            - {name: http, containerPort: 7420}
          livenessProbe:
            httpGet: {path: /healthz, port: http}
            timeoutSeconds: 5
          readinessProbe:
            httpGet: {path: /readyz, port: http}
            periodSeconds: 2
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tallygate-aggregator}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: aggregator}
