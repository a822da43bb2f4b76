# A service, a scheduler and two executors on one host:
#   UNSKEW_TOKEN=… docker compose -f docs/compose.yaml up --build
# Only the service's port is published. The cluster's ports have no authentication.
name: unskew

x-node: &node
  build: ..
  restart: unless-stopped

services:
  service:
    <<: *node
    command: serve --cluster scheduler:50050
    environment:
      UNSKEW_TOKEN: ${UNSKEW_TOKEN:?set UNSKEW_TOKEN}
    ports: ["127.0.0.1:8080:8080"]
    volumes: ["data:/data"]

  scheduler:
    <<: *node
    command: scheduler --listen 0.0.0.0:50050 --advertise scheduler
    healthcheck: {disable: true}

  executor:
    <<: *node
    command: executor --scheduler scheduler:50050 --listen 0.0.0.0:50051 --task-port 50052
    deploy: {replicas: 2}
    healthcheck: {disable: true}
    # Executors read datasets and write results at the same path as the service.
    volumes: ["data:/data"]

volumes:
  data:
