# Every role and server on one machine. docs/operations/deploy.md has the steps.
# Passwords go into URLs, so use only letters and digits.

x-tallygate: &tallygate
  image: tallygate
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  stop_grace_period: 30s
  depends_on:
    migrate: {condition: service_completed_successfully}
    nats: {condition: service_started}

x-aggregator: &aggregator
  <<: *tallygate
  command: [aggregate]
  environment:
    TALLYGATE_KAFKA: kafka:19092
    TALLYGATE_NATS: nats://tallygate:${NATS_PASSWORD:?}@nats:4222
    TALLYGATE_CLICKHOUSE: http://tallygate:${CLICKHOUSE_PASSWORD:?}@clickhouse:8123/tallygate

services:
  kafka:
    image: apache/kafka:4.4.0
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_LISTENERS: INSIDE://:19092,HOST://:9092,CONTROLLER://127.0.0.1:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,HOST://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,HOST:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@127.0.0.1:9093
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_AUTO_CREATE_TOPICS_ENABLE: "false"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_GROUP_INITIAL_REBALANCE_DELAY_MS: "0"
      # With no replica, what is acknowledged has to be on disk.
      KAFKA_LOG_FLUSH_INTERVAL_MESSAGES: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-broker-api-versions.sh, --bootstrap-server, "kafka:19092"]
      interval: 10s
      timeout: 30s
      retries: 12

  clickhouse:
    image: clickhouse/clickhouse-server:26.7
    restart: unless-stopped
    ports: ["127.0.0.1:8123:8123"]
    volumes:
      - clickhouse:/var/lib/clickhouse
      - ./clickhouse-reader.xml:/etc/clickhouse-server/users.d/reader.xml:ro
    ulimits:
      nofile: {soft: 262144, hard: 262144}
    environment:
      CLICKHOUSE_USER: tallygate
      CLICKHOUSE_PASSWORD: ${CLICKHOUSE_PASSWORD:?}
      CLICKHOUSE_READER_PASSWORD: ${CLICKHOUSE_READER_PASSWORD:?}
    healthcheck:
      test: [CMD, wget, -q, -O, /dev/null, "http://clickhouse:8123/ping"]
      interval: 5s
      retries: 24

  nats:
    image: nats:2.15.3
    restart: unless-stopped
    command: [-c, /etc/nats.conf]
    ports: ["127.0.0.1:4222:4222"]
    volumes: ["nats:/data", "./nats.conf:/etc/nats.conf:ro"]
    environment:
      # NATS parses these, and without the inner quotes would take 12e3 for a number.
      NATS_PASSWORD: '"${NATS_PASSWORD:?}"'
      NATS_NODE_PASSWORD: '"${NATS_NODE_PASSWORD:?}"'

  migrate:
    image: tallygate
    command: [migrate]
    depends_on:
      kafka: {condition: service_healthy}
      clickhouse: {condition: service_healthy}
    environment:
      TALLYGATE_KAFKA: kafka:19092
      TALLYGATE_CLICKHOUSE: http://tallygate:${CLICKHOUSE_PASSWORD:?}@clickhouse:8123/tallygate

  aggregator-1: *aggregator
  aggregator-2: *aggregator

  api:
    <<: *tallygate
    command: [api]
    ports: ["127.0.0.1:7420:7420"]
    volumes: ["api:/data"]
    environment:
      TALLYGATE_KAFKA: kafka:19092
      TALLYGATE_NATS_NODE: nats://node:${NATS_NODE_PASSWORD:?}@nats:4222
      TALLYGATE_CLICKHOUSE: http://tallygate:${CLICKHOUSE_PASSWORD:?}@clickhouse:8123/tallygate
      TALLYGATE_TOKEN: ${TALLYGATE_TOKEN:?}
      TALLYGATE_EMIT_TOKEN: ${TALLYGATE_EMIT_TOKEN:?}
      TALLYGATE_READ_TOKEN: ${TALLYGATE_READ_TOKEN:?}

  node:
    <<: *tallygate
    command: [node]
    ports: ["127.0.0.1:7430:7420"]
    volumes: ["node:/data"]
    environment:
      TALLYGATE_KAFKA: kafka:19092
      TALLYGATE_NATS_NODE: nats://node:${NATS_NODE_PASSWORD:?}@nats:4222
      TALLYGATE_EMIT_TOKEN: ${TALLYGATE_EMIT_TOKEN:?}

volumes: {kafka: {}, clickhouse: {}, nats: {}, api: {}, node: {}}
