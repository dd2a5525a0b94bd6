# Kafka, espial, and the syslog of a simulated network. The console is at http://127.0.0.1:7420/, and its token is:
#   docker compose exec espial cat /var/lib/espial/token
name: espial

x-espial: &espial
  build: .
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]
  depends_on:
    kafka:
      condition: service_healthy

services:
  kafka:
    # Not 4.3 or 4.4.0, which can forget to mark a commit when they restart; see docs/cluster.md.
    image: apache/kafka:4.2.2
    restart: unless-stopped
    ports: ["127.0.0.1:9092:9092"]
    volumes: ["kafka:/var/lib/kafka/data"]
    environment:
      KAFKA_NODE_ID: "1"
      KAFKA_PROCESS_ROLES: broker,controller
      KAFKA_CONTROLLER_QUORUM_VOTERS: 1@localhost:9093
      KAFKA_CONTROLLER_LISTENER_NAMES: CONTROLLER
      KAFKA_LISTENERS: INSIDE://:19092,OUTSIDE://:9092,CONTROLLER://localhost:9093
      KAFKA_ADVERTISED_LISTENERS: INSIDE://kafka:19092,OUTSIDE://127.0.0.1:9092
      KAFKA_LISTENER_SECURITY_PROTOCOL_MAP: INSIDE:PLAINTEXT,OUTSIDE:PLAINTEXT,CONTROLLER:PLAINTEXT
      KAFKA_INTER_BROKER_LISTENER_NAME: INSIDE
      KAFKA_LOG_DIRS: /var/lib/kafka/data
      KAFKA_LOG_RETENTION_HOURS: "24"
      KAFKA_OFFSETS_TOPIC_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_REPLICATION_FACTOR: "1"
      KAFKA_TRANSACTION_STATE_LOG_MIN_ISR: "1"
    healthcheck:
      test: [CMD, /opt/kafka/bin/kafka-topics.sh, --bootstrap-server, "kafka:19092", --list]
      interval: 10s
      timeout: 20s
      retries: 12

  espial:
    <<: *espial
    entrypoint: [/usr/share/espial/deploy/with-token, /var/lib/espial/token, espial]
    command: [serve, --config, /usr/share/espial/deploy/compose.toml, --data-dir, /var/lib/espial/data]
    ports: ["127.0.0.1:7420:7420"]
    volumes: ["espial:/var/lib/espial"]
    environment:
      BROKERS: kafka:19092
    stop_grace_period: 30s

  traffic:
    <<: *espial
    command: [demo, --kafka, "kafka:19092", --topic, syslog]
    # It handles no signal, and a container's first process is spared their default effects.
    init: true

volumes:
  kafka:
  espial:
