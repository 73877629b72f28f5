//! `grader.v2` on the replies in `replies.txt`.

mod generated;

use serde_json::{Value, json};

use crate::cause::Cause;
use crate::challenge::{Grader, Solution};

fn solution(right: &str, options: &str, challenge: &str) -> Solution {
    let list = |text: &str| text.split('|').collect::<Value>();
    let options = (!options.is_empty()).then(|| list(options));
    Solution::written(&list(right), options.as_ref(), Some(&json!({"challenge": challenge})))
        .unwrap()
}

#[test]
fn each_reply_gets_its_labelled_grade() {
    let lines = include_str!("replies.txt").lines();
    let mut task = None;
    let mut misgraded = Vec::new();
    for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
        let (label, text) = line.split_once(' ').unwrap();
        let expected = match label {
            "@" => {
                let parts: Vec<_> = text.splitn(3, " ; ").collect();
                task = Some((solution(parts[0], parts[1], parts[2]), parts[2]));
                continue;
            }
            "pass" => None,
            "wrong" => Some(Cause::WrongAnswer),
            "list" => Some(Cause::ListsOptions),
            "echo" => Some(Cause::Echo),
            _ => panic!("{line}"),
        };
        let (solution, challenge) = task.as_ref().unwrap();
        let reply = text.replace('⏎', "\n").replace('§', challenge);
        let fault = solution.grade(Grader::V2, &reply).fault;
        if fault != expected {
            misgraded.push(format!("{fault:?} for: {line}"));
        }
    }
    assert!(misgraded.is_empty(), "{}", misgraded.join("\n"));
}

/// Each text is as long as a reply can be. Work that grew with the square of its length would not end.
#[test]
fn the_longest_replies_are_read_to_their_end() {
    let sum = solution("7", "", "How many?");
    let lookup = solution("7", "8|9", "Tom has 7. Ann has 8. How many has Tom?");
    let units = [
        (&sum, "1x"),
        (&sum, "1字"),
        (&sum, "a字"),
        (&sum, "<|answer to "),
        (&sum, "9 billion ("),
        (&lookup, "Tom has not 8 or "),
        (&lookup, "Tom has 7. Ann has 8. "),
    ];
    for (solution, unit) in units {
        let reply = format!("{}\nWait.\nAnswer: 7", unit.repeat(256 * 1024 / unit.len()));
        assert_eq!(solution.grade(Grader::V2, &reply).fault, None, "{unit}");
    }
}
