"""Pays a VIN node with the official x402 client, saves the bundle, verifies it and prints the text.

    pip install -r requirements.txt
    VIN_PAYER_KEY=0x... python generate.py URL PROMPT [NODE_KEY]

It verifies with the `vin` command, which must be on PATH.
"""

import json
import os
import shutil
import subprocess
import sys
import time
import uuid
from pathlib import Path
from typing import Any

import requests
from eth_account import Account
from x402 import x402ClientSync
from x402.http.clients import x402_requests
from x402.mechanisms.evm import EthAccountSigner
from x402.mechanisms.evm.exact import ExactEvmScheme

NETWORK = "eip155:84532"  # Base Sepolia. Base is eip155:8453.
MAX_PRICE = "$0.01"
ATTEMPTS = 30

Json = dict[str, Any]


def paying_session(key: str) -> requests.Session:
    """A session that answers a 402 by paying USDC on NETWORK, up to MAX_PRICE."""
    payer = x402ClientSync()
    payer.register(NETWORK, ExactEvmScheme(EthAccountSigner(Account.from_key(key))))
    payer.set_spend_controls({"max_amount_per_payment": MAX_PRICE})
    session: requests.Session = x402_requests(payer)
    return session


def buy(session: requests.Session, url: str, request: Json) -> Json:
    """The node's reply. A VIN node charges one payer once for one request_id, so sending it again is safe."""
    for _ in range(ATTEMPTS):
        reply = session.post(f"{url.rstrip('/')}/v1/generate", json=request, timeout=180, allow_redirects=False)
        if reply.status_code == 200:
            return dict(reply.json())
        if reply.status_code not in (429, 503):
            break
        asked = reply.headers.get("retry-after", "")
        time.sleep(int(asked) if asked.isdecimal() else 1)
    sys.exit(f"request {request['request_id']}: the node answered {reply.status_code} {reply.text}")


def verify(vin: str, file: Path, node_key: str | None) -> str:
    """The key that signed the bundle. Exits if the bundle is not valid."""
    pinned = [f"--node-key={node_key}"] if node_key else []
    run = subprocess.run([vin, "verify", "--json", *pinned, file], capture_output=True, text=True, check=False)
    if run.returncode != 0:
        sys.exit(f"{file} is not valid: {run.stdout}{run.stderr}")
    return str(json.loads(run.stdout)["signer"])


def main() -> None:
    """Buys one generation."""
    key, vin = os.environ.get("VIN_PAYER_KEY"), shutil.which("vin")
    if len(sys.argv) not in (3, 4) or not key or not vin:
        sys.exit(__doc__)
    url, prompt, *node_key = sys.argv[1:]
    request: Json = {
        "schema": "vin.action_request.v0",
        "request_id": str(uuid.uuid4()),
        "action_type": "generic",
        "policy_id": "G0_GENERIC_V1",
        "inputs": {"prompt": prompt},
    }
    # Our own request goes in last: the receipt must commit to it, not to one that the node sent back.
    bundle = {**buy(paying_session(key), url, request), "request": request}
    file = Path(f"bundle-{request['request_id']}.json")
    file.write_text(json.dumps(bundle, indent=2), encoding="utf-8")

    print(f"saved {file}", file=sys.stderr)
    print(f"signed by {verify(vin, file, next(iter(node_key), None))}", file=sys.stderr)
    print(bundle["output"]["clean_text"])


if __name__ == "__main__":
    main()
