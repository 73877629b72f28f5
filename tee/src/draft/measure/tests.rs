use std::path::PathBuf;

use serde_json::json;

use super::*;

fn comment_on(config: &Value) -> String {
    comment(Some(&config.to_string()))
}

fn command(comment: &str) -> &str {
    comment.lines().next().unwrap().strip_prefix("#   ").unwrap()
}

fn every_field() -> Value {
    json!({
        "cpu_count": 64, "memory_size": 1_u64 << 40, "qemu_version": "10.0.2",
        "qemu_single_pass_add_pages": true, "pic": true, "hotplug_off": true,
        "pci_hole64_size": 1_u64 << 50, "num_gpus": 8, "num_nvswitches": 4, "num_nics": 2,
        "num_verity_volumes": 3, "hugepages": true, "swtpm": true,
        "numa_nodes": [{"pxb_bus": 5}, {"pxb_bus": 10}],
        "image": "dstack-nvidia-0.5.5", "host_share_mode": "9p",
    })
}

#[test]
fn every_field_of_the_shape_reaches_the_command() {
    let comment = comment_on(&every_field());
    assert_eq!(
        command(&comment),
        "dstack-mr measure --cpu 64 --memory 1099511627776 --qemu-version 10.0.2 \
         --two-pass-add-pages true --pic true --hotplug-off true \
         --pci-hole64-size 1125899906842624 --num-gpus 8 --num-nvswitches 4 --num-nics 2 \
         --num-verity-volumes 3 --hugepages --swtpm --numa-pxb-buses 5,10 metadata.json"
    );
    assert!(comment.contains("its image dstack-nvidia-0.5.5."), "{comment}");
    assert!(!comment.contains("not understood"), "{comment}");
}

#[test]
fn hotplug_is_stated_even_where_the_host_leaves_it_out() {
    let comment = comment_on(&json!({"cpu_count": 1, "memory_size": 2048, "pic": null}));
    assert_eq!(
        command(&comment),
        "dstack-mr measure --cpu 1 --memory 2048 --hotplug-off false metadata.json"
    );
    assert!(!comment.contains("not understood"), "{comment}");
}

#[test]
fn what_is_missing_or_not_understood_is_named() {
    for (config, expected) in [
        (None, "has no vm_config"),
        (Some(""), "is not a JSON object"),
        (Some("[1]"), "is not a JSON object"),
        (Some("{}"), "--cpu CPUS --memory BYTES"),
        (Some(r#"{"cpu_count": 0}"#), "vm_config: cpu_count, memory_size."),
        (Some(r#"{"num_gpus": -1, "num_tpus": 1}"#), "num_gpus, num_tpus."),
        (Some(r#"{"host_share_mode": "vhd"}"#), "host_share_mode."),
    ] {
        assert!(comment(config).contains(expected), "{}", comment(config));
    }
}

#[test]
fn no_text_of_the_hosts_reaches_the_shell_or_leaves_the_comment() {
    for text in [
        "9.2.1; EVIL",
        "9.2.1\nEVIL",
        "9.2.$(EVIL)",
        "--EVIL",
        "dstack-`EVIL`",
        "dstack-0.5.5 EVIL",
        "\u{1b}[2JEVIL",
    ] {
        for field in every_field().as_object().unwrap().keys() {
            for value in [json!(text), json!([text]), json!([{"pxb_bus": text}])] {
                let mut config = every_field();
                config[field] = value;
                config[text] = json!(1);
                let comment = comment_on(&config);
                assert!(!comment.contains("EVIL"), "{comment}");
                assert!(comment.contains(&format!(": {field}, 1 not shown.")), "{comment}");
            }
        }
    }
}

#[test]
fn a_huge_config_gives_a_short_comment() {
    let mut config = every_field();
    config["numa_nodes"] = vec![json!({"pxb_bus": 1}); 1000].into();
    for number in 0..1000 {
        config[format!("field_{number}")] = json!(1);
    }
    let comment = comment_on(&config);
    assert!(comment.contains("993 not shown"), "{comment}");
    assert!(comment.len() < 1000, "{comment}");
}

#[test]
#[ignore = "needs the vectors in $VIN_VECTORS"]
fn the_configs_of_real_agents_are_understood_whole() {
    let beside = || concat!(env!("CARGO_MANIFEST_DIR"), "/../../shared/data").into();
    let vectors = std::env::var_os("VIN_VECTORS").map_or_else(beside, PathBuf::from);
    for (file, flags) in [
        ("empty-digests", "--cpu 2 --memory 2147483648 --qemu-version 8.2.2 --hotplug-off false"),
        (
            "with-digests",
            "--cpu 16 --memory 68719476736 --qemu-version 9.2.1 --two-pass-add-pages false \
             --pic false --hotplug-off true --pci-hole64-size 17592186044416 --num-gpus 1",
        ),
    ] {
        let reply = std::fs::read(vectors.join(format!("dstack/agent/getquote-{file}.json")));
        let reply: Value = serde_json::from_slice(&reply.unwrap()).unwrap();
        let comment = comment(reply["vm_config"].as_str());
        assert_eq!(command(&comment), format!("dstack-mr measure {flags} metadata.json"));
        assert!(!comment.contains("not understood"), "{comment}");
    }
}
