"""Sends a prompt that overflows the context, and prints what each client raises as one JSON object.

A client that raises nothing gets null. API_KEY sets the key.
"""

import json
from collections.abc import Callable

from common import (
    MODEL,
    anthropic_client,
    base_url_argument,
    litellm_completion,
    openai_client,
    user,
)

PROMPT = "word " * 20_000


def exception_name(send: Callable[..., object], *args: object, **options: object) -> str | None:
    try:
        send(*args, **options)
    except Exception as error:  # noqa: BLE001 - its class is the result
        return type(error).__name__
    return None


def main() -> None:
    base = base_url_argument(__doc__)
    openai, anthropic = openai_client(base), anthropic_client(base)
    messages = [user(PROMPT)]
    raised = {
        "openai": exception_name(openai.chat.completions.create, model=MODEL, messages=messages),
        "responses": exception_name(openai.responses.create, model=MODEL, input=PROMPT),
        "anthropic": exception_name(
            anthropic.messages.create, model=MODEL, max_tokens=1024, messages=messages
        ),
        "litellm": exception_name(litellm_completion, base, PROMPT),
    }
    print(json.dumps(raised))


if __name__ == "__main__":
    main()
