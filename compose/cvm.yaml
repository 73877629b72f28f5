# One paid node in a dstack CVM; see docs/guides/cvm.md. Replace each value marked EDIT.
#
# This text is measured, and the values of variables are not: the host can choose them.
# So whatever a client relies on is written out here, and only credentials and the node's own address are variables.
# It is also public, in every report: put no API key in a URL.

services:
  node:
    # EDIT: your build of compose/Dockerfile, by digest. A tag would leave the code unmeasured.
    image: registry.example/vin@sha256:0000000000000000000000000000000000000000000000000000000000000000
    restart: unless-stopped
    # dstack gives all services together 90 s to stop. The node ends by itself after 75 s.
    stop_grace_period: 80s
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ports: ["3402:3402"]
    volumes:
      # Whatever holds this socket can get the node's key. Give it to no other service.
      - /var/run/dstack.sock:/var/run/dstack.sock
      - data:/data
      # Only the embedded model writes here.
      - models:/cache
    environment:
      VIN_TEE: dstack
      VIN_DSTACK_SOCKET: /var/run/dstack.sock
      VIN_TEE_KEY: derived
      VIN_PCCS_URL: https://pccs.phala.network

      VIN_BACKEND: openai
      VIN_BACKEND_URL: https://llm.example/v1 # EDIT
      VIN_MODEL: your-model # EDIT

      VIN_PAY_TO: your-address # EDIT
      VIN_PRICE: "0.001"
      VIN_NETWORK: base-sepolia
      VIN_FACILITATOR_URL: https://facilitator.example # EDIT
      VIN_RPC_URL: https://rpc.example # EDIT

      # Every caller has the gateway's address, so this limit is shared by all.
      # If the app's port_policy sets "pp" for port 3402, turn PROXY protocol on and lower the limit.
      VIN_RATE_LIMIT: "500"
      VIN_PROXY_PROTOCOL: "false"
      VIN_LOG_FORMAT: json

      # The address holds the app id, which is not known until this file has been hashed.
      VIN_PUBLIC_URL: ${VIN_PUBLIC_URL:-}
      VIN_BACKEND_API_KEY: ${VIN_BACKEND_API_KEY:-}
      VIN_FACILITATOR_TOKEN: ${VIN_FACILITATOR_TOKEN:-}
      VIN_METRICS_TOKEN: ${VIN_METRICS_TOKEN:-}

volumes:
  data:
  models:
