# Tallygate's roles, for Kafka, NATS and ClickHouse that you already run. docs/operations/deploy.md has the steps.
apiVersion: kustomize.config.k8s.io/v1beta1
kind: Kustomization
resources: [migrate.yaml, aggregator.yaml, api.yaml, node.yaml]

images:
  - {name: tallygate, newName: registry.example/tallygate, newTag: development}

configMapGenerator:
  - name: tallygate
    literals:
      - TALLYGATE_KAFKA=kafka.example:9093
      - TALLYGATE_KAFKA_TLS=true
      - TALLYGATE_KAFKA_SASL=scram-sha-512
      - TALLYGATE_KAFKA_USER=tallygate
      - TALLYGATE_PARTITIONS=12
      - TALLYGATE_REPLICATION=3
      # For a replicated ClickHouse:
      # - TALLYGATE_CLUSTER=main

# Copy secrets.env.example to secrets.env, and fill it in.
secretGenerator:
  - name: tallygate
    envs: [secrets.env]
