# A Job cannot be changed, so a finished one removes itself to make way for the next release's.
apiVersion: batch/v1
kind: Job
metadata: {name: tallygate-migrate}
spec:
  ttlSecondsAfterFinished: 300
  template:
    metadata:
      labels: {app.kubernetes.io/name: tallygate, app.kubernetes.io/component: migrate}
    spec:
      enableServiceLinks: false
      automountServiceAccountToken: false
      restartPolicy: OnFailure
      securityContext:
        runAsNonRoot: true
        seccompProfile: {type: RuntimeDefault}
      containers:
        - name: migrate
          image: tallygate
          args: [migrate]
          envFrom:
            - configMapRef: {name: tallygate}
          env:
            - name: TALLYGATE_KAFKA_PASSWORD
              valueFrom: {secretKeyRef: {name: tallygate, key: TALLYGATE_KAFKA_PASSWORD}}
            - name: TALLYGATE_CLICKHOUSE
              valueFrom: {secretKeyRef: {name: tallygate, key: TALLYGATE_CLICKHOUSE}}
          resources:
            requests: {cpu: 250m, memory: 64Mi}
          securityContext:
            allowPrivilegeEscalation: false
            readOnlyRootFilesystem: true
            capabilities: {drop: [ALL]}
