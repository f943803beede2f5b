# A StatefulSet, because the spool may hold acknowledged events that Kafka does not have yet.
# Scale down only while tallygate_node_spool_records is 0.
apiVersion: apps/v1
kind: StatefulSet
metadata: {name: tallygate-node}
spec:
  replicas: 3
  serviceName: tallygate-node
  podManagementPolicy: Parallel
  selector:
    matchLabels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: node}
  template:
    metadata:
      labels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: node}
      annotations: {prometheus.io/scrape: "true", prometheus.io/port: "7420"}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      securityContext:
        runAsNonRoot: true
        fsGroup: 65532
        seccompProfile: {type: RuntimeDefault}
      terminationGracePeriodSeconds: 40
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: node}
      containers:
        - name: node
          image: tallygate
          args: [node]
          envFrom:
            - configMapRef: {name: tallygate}
          env:
            - name: TALLYGATE_KAFKA_PASSWORD
              valueFrom: {secretKeyRef: {name: tallygate, key: TALLYGATE_KAFKA_PASSWORD}}
            - name: TALLYGATE_NATS_NODE
              valueFrom: {secretKeyRef: {name: tallygate, key: TALLYGATE_NATS_NODE}}
            - name: TALLYGATE_EMIT_TOKEN
              valueFrom: {secretKeyRef: {name: tallygate, key: TALLYGATE_EMIT_TOKEN}}
          resources:
            requests: {cpu: 250m, memory: 256Mi}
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
          # A start reads the spool before it answers.
          startupProbe:
            httpGet: {path: /healthz, port: http}
            periodSeconds: 2
            failureThreshold: 150
          # Goes on serving until the Service has stopped sending calls.
          lifecycle:
            preStop:
              exec: {command: [sleep, "5"]}
          volumeMounts:
            - {name: spool, mountPath: /data}
  volumeClaimTemplates:
    - metadata: {name: spool}
      spec:
        accessModes: [ReadWriteOnce]
        resources:
          requests: {storage: 2Gi}
---
apiVersion: v1
kind: Service
metadata: {name: tallygate-node}
spec:
  selector: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: node}
  ports:
    - {name: http, port: 7420, targetPort: http}
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata: {name: tallygate-node}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: node}
