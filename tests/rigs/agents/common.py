"""What the Python scripts share. Import it before any client, since they go online as they load.

Importing it confines the process to 127.0.0.1, and turns off the clients' telemetry, tracing and
remote price lists.
"""

import argparse
import os
import sys
from typing import Any

KEY = os.environ.get("API_KEY", "unused")
MODEL = "smollm2"


def refuse_other_hosts(event: str, args: tuple[Any, ...]) -> None:
    """An audit hook that fails each look-up of, or connection to, anything but 127.0.0.1."""
    if event == "socket.getaddrinfo":
        host = args[0]
    elif event == "socket.connect" and isinstance(args[1], tuple):
        host = args[1][0]
    else:
        return
    if host not in ("127.0.0.1", b"127.0.0.1"):
        raise OSError(f"not loopback: {host}")


sys.addaudithook(refuse_other_hosts)
os.environ.update(
    HF_HUB_OFFLINE="1",
    LANGSMITH_TRACING="false",
    LITELLM_LOCAL_ANTHROPIC_BETA_HEADERS="True",
    LITELLM_LOCAL_BLOG_POSTS="True",
    LITELLM_LOCAL_MODEL_COST_MAP="True",
    LITELLM_LOCAL_POLICY_TEMPLATES="True",
    LITELLM_TELEMETRY="False",
    OPENAI_AGENTS_DISABLE_TRACING="1",
    OPENAI_API_KEY=KEY,
    PYDANTIC_AI_NO_BANNER="1",
)

import anthropic
import litellm
import openai

litellm.telemetry = False
litellm.disable_hf_tokenizer_download = True
litellm.suppress_debug_info = True


def base_url_argument(description: str | None) -> str:
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("base", metavar="BASE/v1", help="such as http://127.0.0.1:8080/v1")
    return parser.parse_args().base


def user(text: str) -> dict[str, str]:
    return {"role": "user", "content": text}


def openai_client(base: str) -> openai.OpenAI:
    return openai.OpenAI(base_url=base, api_key=KEY)


def anthropic_client(base: str) -> anthropic.Anthropic:
    # This client adds /v1 itself.
    return anthropic.Anthropic(base_url=base.removesuffix("/v1"), api_key=KEY)


def litellm_completion(base: str, prompt: str, **options: Any) -> Any:
    return litellm.completion(
        model=f"openai/{MODEL}", api_base=base, api_key=KEY, messages=[user(prompt)], **options
    )
