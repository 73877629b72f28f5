# Three free nodes on the embedded model, and an orchestrator that scores them every five minutes:
#   docker compose -f compose/swarm.yaml up --build
# The nodes are on 127.0.0.1:3402 to 3404, and the scores on 127.0.0.1:3410.

x-service: &service
  build:
    context: ..
    dockerfile: compose/Dockerfile
    args:
      FEATURES: vin-node/local
  restart: unless-stopped
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

x-node: &node
  VIN_BACKEND: local
  VIN_FREE: "true"

services:
  node-1:
    <<: *service
    environment: *node
    ports: ["127.0.0.1:3402:3402"]
    volumes: ["node-1:/data", "models:/cache"]

  node-2:
    <<: *service
    environment: *node
    ports: ["127.0.0.1:3403:3402"]
    volumes: ["node-2:/data", "models:/cache"]

  node-3:
    <<: *service
    environment: *node
    ports: ["127.0.0.1:3404:3402"]
    volumes: ["node-3:/data", "models:/cache"]

  orchestrator:
    <<: *service
    entrypoint: [posw-orchestrator]
    command: [serve, --nodes, /etc/posw/nodes.txt, --every, 5m, --listen, "0.0.0.0:3410"]
    ports: ["127.0.0.1:3410:3410"]
    volumes: ["orchestrator:/data", "./swarm-nodes.txt:/etc/posw/nodes.txt:ro"]
    # The image's check is for a node.
    healthcheck:
      disable: true
    depends_on:
      node-1: { condition: service_healthy }
      node-2: { condition: service_healthy }
      node-3: { condition: service_healthy }

volumes:
  node-1:
  node-2:
  node-3:
  orchestrator:
  models:
