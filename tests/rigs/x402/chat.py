"""python chat.py BASE_URL: two calls to a free node with the official openai package, one of them streamed.

Prints [{text, saved}]: what the caller read, and the object in which the bundle came.
"""

import json
import sys

from openai import OpenAI

client = OpenAI(base_url=sys.argv[1], api_key="unused")
request = {"model": client.models.list().data[0].id, "messages": [{"role": "user", "content": "Hello"}]}

whole = client.chat.completions.create(**request)
chunks = list(client.chat.completions.create(**request, stream=True, stream_options={"include_usage": True}))
streamed = "".join(choice.delta.content or "" for chunk in chunks for choice in chunk.choices)
calls = [(whole.choices[0].message.content, whole), (streamed, chunks[-1])]
print(json.dumps([{"text": text, "saved": saved.model_dump()} for text, saved in calls]))
