"""Runs 30 quick-start scenarios of six Python clients, and prints one line for each.

Exits with 1 if any failed. API_KEY sets the key.
"""

# First, so that its guard and settings are in place when the clients load.
from common import (
    KEY,
    MODEL,
    anthropic_client,
    base_url_argument,
    litellm_completion,
    openai_client,
    user,
)

# isort: split

import asyncio
import logging
import os
import sys
from collections.abc import Callable, Iterable
from typing import Any

import agents
import openai
import pydantic_ai
from langchain_openai import ChatOpenAI
from pydantic import BaseModel
from pydantic_ai.models.openai import OpenAIChatModel
from pydantic_ai.providers.openai import OpenAIProvider

agents.set_tracing_disabled(True)
# Async clients that outlive their scenario's event loop would log an error when collected.
logging.getLogger("asyncio").disabled = True

BRIEF = "Be brief."
CAPITAL = "What is the capital of France?"
# With tools.jinja this makes the model call get_weather, but only if there is no system prompt.
WEATHER = "What is the weather in Paris?"

CITY_SCHEMA = {"type": "object", "properties": {"city": {"type": "string"}}, "required": ["city"]}
WEATHER_TOOL = {"name": "get_weather", "description": "Weather in a city"}
OPENAI_TOOLS = [{"type": "function", "function": {**WEATHER_TOOL, "parameters": CITY_SCHEMA}}]
ANTHROPIC_TOOLS = [{**WEATHER_TOOL, "input_schema": CITY_SCHEMA}]

# A scenario takes the base URL. It fails by raising, or by returning something empty.
Scenario = Callable[[str], object]
scenarios: list[tuple[str, str, Scenario]] = []
# The tools that a framework has run in the current scenario.
tools_run: list[str] = []


# The clients send the names and docstrings of these two to the model.
class City(BaseModel):
    city: str


def get_weather(city: str) -> str:
    """Weather in a city"""
    tools_run.append("get_weather")
    return "sunny"


def scenario(client: str, name: str) -> Callable[[Scenario], Scenario]:
    def register(run: Scenario) -> Scenario:
        scenarios.append((client, name, run))
        return run

    return register


def assert_weather_called(tool_names: Iterable[str]) -> None:
    assert "get_weather" in tool_names, "get_weather was not called"


def streamed_text(chunks: Iterable[Any]) -> str:
    return "".join(chunk.choices[0].delta.content or "" for chunk in chunks if chunk.choices)


# The openai package


@scenario("openai", "chat")
def openai_chat(base: str) -> object:
    messages = [{"role": "developer", "content": BRIEF}, user(CAPITAL)]
    completion = openai_client(base).chat.completions.create(model=MODEL, messages=messages)
    return completion.choices[0].message.content


@scenario("openai", "chat stream")
def openai_chat_stream(base: str) -> object:
    chat = openai_client(base).chat.completions
    return streamed_text(chat.create(model=MODEL, messages=[user(CAPITAL)], stream=True))


@scenario("openai", "chat second turn")
def openai_second_turn(base: str) -> object:
    chat = openai_client(base).chat.completions
    answer = chat.create(model=MODEL, messages=[user(CAPITAL)]).choices[0].message
    messages = [user(CAPITAL), answer, user("And of Italy?")]
    return chat.create(model=MODEL, messages=messages).choices[0].message.content


@scenario("openai", "tool loop")
def openai_tool_loop(base: str) -> object:
    chat = openai_client(base).chat.completions
    first = chat.create(model=MODEL, messages=[user(WEATHER)], tools=OPENAI_TOOLS)
    answer = first.choices[0].message
    assert_weather_called(call.function.name for call in answer.tool_calls or [])
    result = {"role": "tool", "tool_call_id": answer.tool_calls[0].id, "content": "sunny"}
    second = chat.create(model=MODEL, messages=[user(WEATHER), answer, result], tools=OPENAI_TOOLS)
    return second.choices[0].message.content


@scenario("openai", "chat.completions.parse")
def openai_chat_parse(base: str) -> object:
    chat = openai_client(base).chat.completions
    completion = chat.parse(model=MODEL, messages=[user(CAPITAL)], response_format=City)
    return completion.choices[0].message.parsed


@scenario("openai", "responses.create")
def openai_responses(base: str) -> object:
    responses = openai_client(base).responses
    return responses.create(model=MODEL, instructions=BRIEF, input=CAPITAL).output_text


@scenario("openai", "responses stream")
def openai_responses_stream(base: str) -> object:
    events = openai_client(base).responses.create(model=MODEL, input=CAPITAL, stream=True)
    return "".join(event.delta for event in events if event.type == "response.output_text.delta")


@scenario("openai", "responses.parse")
def openai_responses_parse(base: str) -> object:
    responses = openai_client(base).responses
    return responses.parse(model=MODEL, input=CAPITAL, text_format=City).output_parsed


# LangChain


def langchain_model(base: str) -> ChatOpenAI:
    return ChatOpenAI(model=MODEL, base_url=base, api_key=KEY)


@scenario("langchain-openai", "invoke")
def langchain_invoke(base: str) -> object:
    return langchain_model(base).invoke(CAPITAL).content


@scenario("langchain-openai", "stream")
def langchain_stream(base: str) -> object:
    return "".join(chunk.content for chunk in langchain_model(base).stream(CAPITAL))


@scenario("langchain-openai", "bind_tools")
def langchain_tools(base: str) -> object:
    calls = langchain_model(base).bind_tools([get_weather]).invoke(WEATHER).tool_calls
    assert_weather_called(call["name"] for call in calls)
    return calls


@scenario("langchain-openai", "with_structured_output")
def langchain_structured(base: str) -> object:
    return langchain_model(base).with_structured_output(City).invoke(CAPITAL)


# OpenAI's Agents SDK


def sdk_agent(base: str, *, chat: bool, **options: Any) -> agents.Agent:
    """An agent on Chat Completions if `chat`, and otherwise on the SDK's default, Responses."""
    client = openai.AsyncOpenAI(base_url=base, api_key=KEY)
    agents.set_default_openai_client(client, use_for_tracing=False)
    model = agents.OpenAIChatCompletionsModel(MODEL, client) if chat else MODEL
    return agents.Agent(name="Assistant", model=model, **options)


def run_sdk_agent(agent: agents.Agent, prompt: str) -> object:
    return asyncio.run(agents.Runner.run(agent, prompt)).final_output


def run_sdk_weather_agent(base: str, *, chat: bool) -> object:
    agent = sdk_agent(base, chat=chat, tools=[agents.function_tool(get_weather)])
    answer = run_sdk_agent(agent, WEATHER)
    assert_weather_called(tools_run)
    return answer


@scenario("openai-agents", "default (Responses) plain")
def sdk_responses(base: str) -> object:
    return run_sdk_agent(sdk_agent(base, chat=False, instructions=BRIEF), CAPITAL)


@scenario("openai-agents", "default (Responses) tool")
def sdk_responses_tool(base: str) -> object:
    return run_sdk_weather_agent(base, chat=False)


@scenario("openai-agents", "chat model plain")
def sdk_chat(base: str) -> object:
    return run_sdk_agent(sdk_agent(base, chat=True, instructions=BRIEF), CAPITAL)


@scenario("openai-agents", "chat model stream")
def sdk_chat_stream(base: str) -> object:
    async def stream() -> object:
        result = agents.Runner.run_streamed(sdk_agent(base, chat=True, instructions=BRIEF), CAPITAL)
        async for _ in result.stream_events():
            pass
        return result.final_output

    return asyncio.run(stream())


@scenario("openai-agents", "chat model tool")
def sdk_chat_tool(base: str) -> object:
    return run_sdk_weather_agent(base, chat=True)


@scenario("openai-agents", "chat model output_type")
def sdk_chat_structured(base: str) -> object:
    return run_sdk_agent(sdk_agent(base, chat=True, instructions=BRIEF, output_type=City), CAPITAL)


# Pydantic AI


def pydantic_model(base: str) -> OpenAIChatModel:
    return OpenAIChatModel(MODEL, provider=OpenAIProvider(base_url=base, api_key=KEY))


def run_pydantic_agent(model: OpenAIChatModel | str, prompt: str, **options: Any) -> object:
    return asyncio.run(pydantic_ai.Agent(model, **options).run(prompt)).output


@scenario("pydantic-ai-slim", '"openai:" model string')
def pydantic_model_string(base: str) -> object:
    os.environ["OPENAI_BASE_URL"] = base
    try:
        return run_pydantic_agent(f"openai:{MODEL}", CAPITAL, instructions=BRIEF)
    finally:
        del os.environ["OPENAI_BASE_URL"]


@scenario("pydantic-ai-slim", "chat model plain")
def pydantic_chat(base: str) -> object:
    return run_pydantic_agent(pydantic_model(base), CAPITAL, instructions=BRIEF)


@scenario("pydantic-ai-slim", "chat model stream")
def pydantic_stream(base: str) -> object:
    async def stream() -> object:
        async with pydantic_ai.Agent(pydantic_model(base)).run_stream(CAPITAL) as result:
            return await result.get_output()

    return asyncio.run(stream())


@scenario("pydantic-ai-slim", "chat model tool")
def pydantic_tool(base: str) -> object:
    answer = run_pydantic_agent(pydantic_model(base), WEATHER, tools=[get_weather])
    assert_weather_called(tools_run)
    return answer


@scenario("pydantic-ai-slim", "chat model output_type")
def pydantic_structured(base: str) -> object:
    return run_pydantic_agent(pydantic_model(base), WEATHER, output_type=City)


# LiteLLM


@scenario("litellm", "completion")
def litellm_plain(base: str) -> object:
    return litellm_completion(base, CAPITAL).choices[0].message.content


@scenario("litellm", "stream")
def litellm_stream(base: str) -> object:
    chunks = litellm_completion(base, CAPITAL, stream=True)
    return "".join(chunk.choices[0].delta.content or "" for chunk in chunks)


@scenario("litellm", "tools")
def litellm_tools(base: str) -> object:
    calls = litellm_completion(base, WEATHER, tools=OPENAI_TOOLS).choices[0].message.tool_calls
    assert_weather_called(call.function.name for call in calls or [])
    return calls


@scenario("litellm", "response_format")
def litellm_structured(base: str) -> object:
    completion = litellm_completion(base, CAPITAL, response_format=City)
    return City.model_validate_json(completion.choices[0].message.content)


# The anthropic package


@scenario("anthropic", "messages.create")
def anthropic_create(base: str) -> object:
    messages = anthropic_client(base).messages
    return messages.create(model=MODEL, max_tokens=1024, messages=[user(CAPITAL)]).content[0].text


@scenario("anthropic", "messages.stream")
def anthropic_stream(base: str) -> object:
    messages = anthropic_client(base).messages
    with messages.stream(model=MODEL, max_tokens=1024, messages=[user(CAPITAL)]) as stream:
        return "".join(stream.text_stream)


@scenario("anthropic", "tools")
def anthropic_tools(base: str) -> object:
    answer = anthropic_client(base).messages.create(
        model=MODEL, max_tokens=1024, messages=[user(WEATHER)], tools=ANTHROPIC_TOOLS
    )
    calls = [block for block in answer.content if block.type == "tool_use"]
    assert_weather_called(call.name for call in calls)
    return calls


def outcome(run: Scenario, base: str) -> str:
    tools_run.clear()
    try:
        result = run(base)
        assert result, "empty"
    except Exception as error:  # noqa: BLE001 - any error fails this scenario alone
        return f"FAIL {type(error).__name__}: {str(error)[:260]}".replace("\n", " ")
    return f"OK   {repr(result)[:90]}"


def main() -> int:
    base = base_url_argument(__doc__)
    failed = False
    for client, name, run in scenarios:
        line = outcome(run, base)
        print(f"{client}|{name}|{line}", flush=True)
        failed |= line.startswith("FAIL")
    return 1 if failed else 0


if __name__ == "__main__":
    sys.exit(main())
