//! Reading a measured `app-compose.json` for what its hash does not cover, or what weakens it.

use serde_json::Value;
use yaml_serde::Value as Yaml;

/// What a person should know before trusting this app. No finding does not mean that the app is safe.
pub(crate) fn warnings(app: &Value) -> Vec<String> {
    let text = |key: &str| app.get(key).and_then(Value::as_str);
    let mut found = match (text("runner"), text("docker_compose_file")) {
        (Some("docker-compose"), Some(yaml)) => compose_warnings(yaml),
        _ => vec![
            "the app is not a Docker Compose file, so its images could not be examined".to_owned(),
        ],
    };
    for key in ["init_script", "pre_launch_script", "bash_script"] {
        if app.get(key).is_some_and(|script| {
            !script.is_null() && script != "" && *script != Value::Array(Vec::new())
        }) {
            found.push(format!("{key} runs as root in the CVM: read it"));
        }
    }
    let names = app
        .get("allowed_envs")
        .and_then(Value::as_array)
        .into_iter()
        .flatten()
        .filter_map(Value::as_str);
    let names = names.collect::<Vec<_>>().join(", ");
    if !names.is_empty() {
        found.push(format!(
            "the operator or the host picks these variables' values, unmeasured: {names}"
        ));
    }
    if app.get("public_logs") == Some(&Value::Bool(true)) {
        found.push("public_logs is on: anyone can read the containers' logs".to_owned());
    }
    found
}

fn compose_warnings(text: &str) -> Vec<String> {
    let parsed =
        yaml_serde::from_str::<Yaml>(text).and_then(|mut file| file.apply_merge().map(|()| file));
    let Some((file, services)) =
        parsed.as_ref().ok().and_then(|file| Some((file, file.get("services")?.as_mapping()?)))
    else {
        return vec![
            "the Compose file's services could not be read, so its images may be unpinned"
                .to_owned(),
        ];
    };
    let mut found = Vec::new();
    if file.get("include").is_some() {
        found.push("the Compose file includes others, which are not measured".to_owned());
    }
    let mut key_holders = Vec::new();
    for (name, service) in services {
        let name = name.as_str().unwrap_or("?");
        key_holders.extend(mounts(service).any(is_agent_socket).then_some(name));
        found.extend(
            service_warnings(service)
                .into_iter()
                .map(|warning| format!("service {name} {warning}")),
        );
    }
    if key_holders.len() > 1 {
        found.push(format!(
            "each of these services can get the node's key from the agent: {}",
            key_holders.join(", ")
        ));
    }
    found
}

fn service_warnings(service: &Yaml) -> Vec<String> {
    let mut found = Vec::new();
    match service.get("image").and_then(Yaml::as_str) {
        Some(image) if is_pinned(image) => {}
        Some(image) => found.push(format!(
            "has an unpinned image, {image}: its code can change under the same hash"
        )),
        None => found.push("has an unpinned image: it names none".to_owned()),
    }
    for (key, meaning) in [
        ("build", "builds its image"),
        ("extends", "extends another"),
        ("env_file", "has env_file"),
    ] {
        if service.get(key).is_some() {
            found.push(format!("{meaning}, which can bring in what is not measured"));
        }
    }
    if service.get("privileged").is_some_and(|privileged| privileged.as_bool() != Some(false)) {
        found.push("is privileged, so it can read the other containers' memory".to_owned());
    }
    for key in ["pid", "cap_add", "devices", "volumes_from"]
        .into_iter()
        .filter(|key| service.get(key).is_some())
    {
        found.push(format!("has {key}, which can let it reach outside its container"));
    }
    for source in mounts(service) {
        if source.ends_with("docker.sock") {
            found.push(
                "holds the Docker socket, so it can start code that is not measured".to_owned(),
            );
        } else if source.starts_with(['/', '.', '~', '$']) && !is_agent_socket(source) {
            found.push(format!("mounts {source} from the CVM"));
        }
    }
    found
}

/// The path or volume name behind each of a service's mounts.
fn mounts(service: &Yaml) -> impl Iterator<Item = &str> {
    let volumes = service.get("volumes").and_then(Yaml::as_sequence).into_iter().flatten();
    volumes.filter_map(|volume| {
        volume.as_str().or_else(|| volume.get("source")?.as_str())?.split(':').next()
    })
}

fn is_agent_socket(source: &str) -> bool {
    source.ends_with("/dstack.sock")
}

fn is_pinned(image: &str) -> bool {
    let digest = image.rsplit_once("@sha256:").map(|(_, digest)| digest);
    !image.contains('$')
        && digest.is_some_and(|digest| digest.len() == 64 && hex::decode(digest).is_ok())
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn review(yaml: &str) -> String {
        let yaml = yaml.replace("DIGEST", &"ab".repeat(32));
        warnings(&json!({"runner": "docker-compose", "docker_compose_file": yaml})).join("\n")
    }

    #[test]
    fn a_pinned_image_raises_nothing() {
        let yaml = "x: &pin {image: 'a:1@sha256:DIGEST'}\nservices:\n  a:\n    # image: a:latest\n    <<: *pin\n    \
                    volumes: [/var/run/dstack.sock:/var/run/dstack.sock, data:/data]";
        assert_eq!(review(yaml), "");
    }

    #[test]
    fn the_shipped_cvm_files_raise_nothing_and_the_local_swarm_does() {
        let shipped = |name| {
            std::fs::read_to_string(format!("{}/../compose/{name}", env!("CARGO_MANIFEST_DIR")))
                .unwrap()
        };
        assert_eq!(review(&shipped("cvm.yaml")), "");
        assert_eq!(review(&shipped("cvm-llama.yaml")), "");
        assert_eq!(review(&shipped("swarm.yaml")).matches("builds its image").count(), 4);
    }

    #[test]
    fn every_way_to_leave_code_unmeasured_is_flagged() {
        for (yaml, expected) in [
            ("services: {a: {image: 'a:latest'}}", "service a has an unpinned image, a:latest"),
            ("services:\n  a:\n    image: a:1 # @sha256:DIGEST", "unpinned image"),
            ("services: {a: {image: '${IMAGE:-a@sha256:DIGEST}'}}", "unpinned image"),
            ("services: {a: {image: '$REPO@sha256:DIGEST'}}", "unpinned image"),
            ("services: {a: {image: 'a@sha256:abc'}}", "unpinned image"),
            ("services: {a: {image: 'a@sha256:DIGEST', build: .}}", "builds its image"),
            ("include: [b.yaml]\nservices: {}", "includes others"),
            ("services: {a: {volumes: [{source: /run/docker.sock}]}}", "holds the Docker socket"),
            ("services: {a: {volumes: ['./settings:/etc/app']}}", "mounts ./settings from the CVM"),
            (
                "services: {a: &a {volumes: [/run/dstack.sock:/s]}, b: {}, c: *a}",
                "key from the agent: a, c",
            ),
            ("services: {a: {pid: host}}", "has pid"),
            ("services: {a: {privileged: true}}", "is privileged"),
            ("services: {}\n---\nservices: {a: {image: a}}", "could not be read"),
        ] {
            assert!(review(yaml).contains(expected), "{yaml}: {}", review(yaml));
        }
    }

    #[test]
    fn scripts_variables_and_public_logs_are_pointed_out() {
        let found = warnings(
            &json!({"pre_launch_script": "id", "init_script": "", "allowed_envs": ["A", "B"], "public_logs": true}),
        );
        let expected = [
            "not a Docker Compose file",
            "pre_launch_script runs as root",
            "unmeasured: A, B",
            "public_logs",
        ];
        assert_eq!(found.len(), expected.len());
        assert!(
            found.iter().zip(expected).all(|(found, expected)| found.contains(expected)),
            "{found:?}"
        );
    }
}
