//! Translating each dialect's request.

use serde_json::{Value, json};
use vin_chat::{Dialect, RequestError};

const IMAGE: &str = "data:image/png;base64,AAAA";

fn translate(dialect: Dialect, body: Value) -> Result<Value, RequestError> {
    dialect.translate(body, "id").map(|call| call.request.as_json().clone())
}

#[test]
fn one_conversation_is_the_same_request_in_all_three_dialects() {
    let schema = json!({"type": "object", "properties": {"z": {}, "a": {}}});
    let call = |id: &str| json!({"id": id, "type": "function", "function": {"name": "f", "arguments": "{\"z\":1,\"a\":2}"}});
    let chat = json!({
        "model": "m", "max_completion_tokens": 9, "stop": ["x"], "reasoning_effort": "high",
        "tool_choice": {"type": "function", "function": {"name": "f"}}, "parallel_tool_calls": false,
        "tools": [{"type": "function", "function": {"name": "f", "description": "d", "parameters": schema}}],
        "response_format": {"type": "json_schema", "json_schema": {"name": "output", "strict": true, "schema": schema}},
        "messages": [
            {"role": "system", "content": " Be brief. "},
            {"role": "user", "content": [{"type": "text", "text": "See:"}, {"type": "image_url", "image_url": {"url": IMAGE}}]},
            {"role": "assistant", "content": "Looking.", "reasoning_content": "Hm.", "tool_calls": [call("1"), call("2")]},
            {"role": "tool", "tool_call_id": "1", "content": "one"},
            {"role": "tool", "tool_call_id": "2", "content": "two"},
            {"role": "user", "content": "And?"},
        ],
    });
    let item = |id: &str| json!({"type": "function_call", "id": "fc", "call_id": id, "name": "f", "arguments": "{\"z\":1,\"a\":2}"});
    let responses = json!({
        "model": "m", "max_output_tokens": 9, "stop": ["x"], "reasoning": {"effort": "high", "summary": "auto"},
        "tool_choice": {"type": "function", "name": "f"}, "parallel_tool_calls": false, "include": ["reasoning.encrypted_content"],
        "tools": [{"type": "function", "name": "f", "description": "d", "parameters": schema, "strict": null}],
        "text": {"format": {"type": "json_schema", "name": "output", "strict": true, "schema": schema}},
        "input": [
            {"role": "user", "content": [{"type": "input_text", "text": "See:"}, {"type": "input_image", "image_url": IMAGE}]},
            {"type": "reasoning", "summary": [], "content": [{"type": "reasoning_text", "text": "Hm."}]},
            {"type": "message", "role": "assistant", "content": [{"type": "output_text", "text": "Looking.", "annotations": []}]},
            item("1"), item("2"),
            {"type": "function_call_output", "call_id": "1", "output": "one"},
            {"type": "function_call_output", "call_id": "2", "output": [{"type": "input_text", "text": "two"}]},
            {"role": "user", "content": "And?"},
        ],
        "instructions": " Be brief. ",
    });
    let used =
        |id: &str| json!({"type": "tool_use", "id": id, "name": "f", "input": {"z": 1, "a": 2}});
    let messages = json!({
        "model": "m", "max_tokens": 9, "stop_sequences": ["x"],
        "output_config": {"effort": "high", "format": {"type": "json_schema", "schema": schema}},
        "thinking": {"type": "enabled", "budget_tokens": 1024},
        "tool_choice": {"type": "tool", "name": "f", "disable_parallel_tool_use": true},
        "tools": [{"name": "f", "description": "d", "input_schema": schema, "cache_control": {"type": "ephemeral"}}],
        "messages": [
            {"role": "user", "content": [
                {"type": "text", "text": "See:"},
                {"type": "image", "source": {"type": "base64", "media_type": "image/png", "data": "AAAA"}},
            ]},
            {"role": "assistant", "content": [
                {"type": "thinking", "thinking": "Hm.", "signature": ""}, {"type": "text", "text": "Looking."}, used("1"), used("2"),
            ]},
            {"role": "user", "content": [
                {"type": "tool_result", "tool_use_id": "1", "content": "one"},
                {"type": "tool_result", "tool_use_id": "2", "content": [{"type": "text", "text": "two"}]},
                {"type": "text", "text": "And?"},
            ]},
        ],
        "system": [{"type": "text", "text": " Be brief. ", "cache_control": {"type": "ephemeral"}}],
    });
    let expected = translate(Dialect::Chat, chat.clone()).unwrap();
    assert_eq!(expected["inputs"]["messages"], chat["messages"]);
    assert_eq!(expected["inputs"]["tools"], chat["tools"].to_string());
    assert_eq!(translate(Dialect::Responses, responses).unwrap(), expected);
    assert_eq!(translate(Dialect::Messages, messages).unwrap(), expected);
}

#[test]
fn a_turn_keeps_its_name_and_loses_what_no_model_sees() {
    let turn = json!({"role": "assistant", "name": "a", "content": "x", "refusal": null, "annotations": [1], "tool_calls": [], "parsed": {}});
    let request =
        translate(Dialect::Chat, json!({"messages": [turn], "tool_choice": "auto", "tools": []}))
            .unwrap();
    assert_eq!(
        request["inputs"],
        json!({"messages": [{"role": "assistant", "content": "x", "name": "a"}]})
    );
    assert_eq!(request["llm"], json!({"params": {}}));
}

#[test]
fn what_cannot_be_passed_on_is_refused_by_name() {
    use Dialect::{Chat, Messages, Responses};
    let said = |content: Value| json!([{"role": "user", "content": [content]}]);
    let remote = "https://images.example/a.png";
    for (dialect, name, value, words) in [
        (Chat, "n", json!(2), "must be 1"),
        (Chat, "n_predict", json!(9), "not supported"),
        (Chat, "web_search_options", json!({}), "not supported"),
        (Chat, "top_k", json!(0.5), "whole number"),
        (Chat, "tool_choice", json!("required"), "no tools"),
        (Chat, "tools", json!([{"type": "custom"}]), "tools[0] must be of type function"),
        (Chat, "response_format", json!({"type": "json_schema"}), "json_schema"),
        (Chat, "messages", json!([]), "missing or empty"),
        (Chat, "messages", json!([{"role": "tool", "content": "x"}]), "tool_call_id"),
        (Chat, "messages", json!([{"role": "robot", "content": "x"}]), "role"),
        (
            Chat,
            "messages",
            said(json!({"type": "input_audio"})),
            "messages[0].content[0] has the type \"input_audio\"",
        ),
        (Chat, "messages", said(json!({"type": "image_url", "image_url": remote})), "data:image"),
        (Responses, "previous_response_id", json!("resp_1"), "keeps no conversation"),
        (Responses, "background", json!(true), "not supported"),
        (Responses, "max_output_tokens", json!(0), "whole number"),
        (Responses, "tools", json!([{"type": "web_search"}]), "\"web_search\""),
        (Responses, "input", json!([{"type": "item_reference", "id": "msg_1"}]), "store: false"),
        (Responses, "input", said(json!({"type": "input_file"})), "\"input_file\""),
        (Responses, "input", said(json!({"type": "input_image", "file_id": "f"})), "data:image"),
        (
            Messages,
            "tools",
            json!([{"type": "bash_20250124", "name": "bash"}]),
            "\"bash_20250124\"",
        ),
        (Messages, "mcp_servers", json!([{}]), "not supported"),
        (Messages, "stop_sequences", json!([7]), "must be a string"),
        (Messages, "messages", said(json!({"type": "document"})), "\"document\""),
        (
            Messages,
            "messages",
            said(json!({"type": "image", "source": {"type": "url", "url": remote}})),
            "data:image",
        ),
    ] {
        let key = if dialect == Responses { "input" } else { "messages" };
        let mut body = json!({key: [{"role": "user", "content": "Hi"}]});
        body[name] = value;
        let error = translate(dialect, body).unwrap_err();
        assert_eq!(error.param, name, "{error}");
        assert!(error.message.contains(words), "{error}");
    }
}
