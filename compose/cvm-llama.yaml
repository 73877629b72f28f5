# One paid node and llama.cpp's server in a dstack CVM, so that no outside backend sees a prompt.
# Replace each value marked EDIT. The comments of cvm.yaml hold here too.

# EDIT: llama.cpp's `server` image, by digest. The flags below are those of release b9222.
x-llama-image: &llama-image ghcr.io/ggml-org/llama.cpp@sha256:0000000000000000000000000000000000000000000000000000000000000000
# EDIT: the SHA-256 of the model, which is one GGUF file.
x-weights-sha256: &weights-sha256 "0000000000000000000000000000000000000000000000000000000000000000"
# EDIT: what buyers call the model.
x-model: &model your-model

x-confined: &confined
  read_only: true
  cap_drop: [ALL]
  security_opt: ["no-new-privileges:true"]

# The services stop in turn, the node first, so their grace periods add up.
services:
  node:
    <<: *confined
    # EDIT: your build of compose/Dockerfile, by digest.
    image: registry.example/vin@sha256:0000000000000000000000000000000000000000000000000000000000000000
    restart: unless-stopped
    stop_grace_period: 80s
    depends_on:
      llama: { condition: service_healthy }
    ports: ["3402:3402"]
    networks:
      default: {}
      inference: { ipv4_address: 172.31.254.2 }
    volumes:
      - /var/run/dstack.sock:/var/run/dstack.sock
      - data:/data
    environment:
      VIN_TEE: dstack
      VIN_DSTACK_SOCKET: /var/run/dstack.sock
      VIN_TEE_KEY: derived
      VIN_PCCS_URL: https://pccs.phala.network

      VIN_BACKEND: openai
      # Not by name: while llama is down, Docker would ask the host's DNS, which could name any server.
      VIN_BACKEND_URL: http://172.31.254.3:8080/v1
      VIN_MODEL: *model
      VIN_WEIGHTS: *weights-sha256

      VIN_PAY_TO: your-address # EDIT
      VIN_PRICE: "0.001"
      VIN_NETWORK: base-sepolia
      VIN_FACILITATOR_URL: https://facilitator.example # EDIT
      VIN_RPC_URL: https://rpc.example # EDIT

      VIN_RATE_LIMIT: "500"
      VIN_PROXY_PROTOCOL: "false"
      VIN_LOG_FORMAT: json

      VIN_PUBLIC_URL: ${VIN_PUBLIC_URL:-}
      VIN_FACILITATOR_TOKEN: ${VIN_FACILITATOR_TOKEN:-}
      VIN_METRICS_TOKEN: ${VIN_METRICS_TOKEN:-}

  llama:
    <<: *confined
    image: *llama-image
    user: "10002:10002"
    restart: unless-stopped
    stop_grace_period: 3s
    depends_on:
      download: { condition: service_completed_successfully }
    networks:
      inference: { ipv4_address: 172.31.254.3 }
    volumes: ["weights:/weights:ro"]
    tmpfs: ["/checked:size=90%,uid=10002"]
    environment:
      MODEL: *model
      WEIGHTS_SHA256: *weights-sha256
    # The host can change the disk at any time. So each start copies the weights into the CVM's
    # memory, and that copy is what is checked and loaded.
    # The server's output is dropped, since its errors can quote a request.
    # Its prompt cache is off, since a hit tells one buyer how another's prompt began.
    entrypoint:
      - sh
      - -euc
      - |
        cp /weights/model.gguf /checked/model.gguf
        if ! echo "$$WEIGHTS_SHA256  /checked/model.gguf" | sha256sum --check --status; then
          echo "error: the weights on the disk do not have the SHA-256 $$WEIGHTS_SHA256" >&2
          exit 1
        fi
        exec /app/llama-server --model /checked/model.gguf --alias "$$MODEL" --ctx-size 8192 \
          --host 172.31.254.3 --port 8080 --offline --no-ui --no-slots \
          --no-cache-prompt --cache-ram 0 >/dev/null 2>&1
    healthcheck:
      test: [CMD, curl, --fail, --silent, "http://172.31.254.3:8080/health"]
      interval: 10s
      start_period: 30m

  # Fetches the weights unless the disk has them, and ends. Nothing relies on its honesty.
  download:
    <<: *confined
    image: *llama-image
    stop_grace_period: 1s
    networks: [download]
    volumes: ["weights:/weights"]
    environment:
      WEIGHTS_URL: https://models.example/model.gguf # EDIT
      WEIGHTS_SHA256: *weights-sha256
    entrypoint:
      - sh
      - -euc
      - |
        has_weights() {
          echo "$$WEIGHTS_SHA256  /weights/model.gguf" | sha256sum --check --status 2>/dev/null
        }
        if has_weights; then exit 0; fi
        curl --fail --location --no-progress-meter --retry 5 --speed-limit 1024 --speed-time 60 \
          --output /weights/model.gguf "$$WEIGHTS_URL"
        if ! has_weights; then
          echo "error: $$WEIGHTS_URL does not have the SHA-256 $$WEIGHTS_SHA256" >&2
          exit 1
        fi
    healthcheck:
      disable: true

networks:
  download:
  inference:
    # No route out of the CVM.
    internal: true
    ipam:
      config: [{ subnet: 172.31.254.0/29 }]

volumes:
  data:
  weights:
