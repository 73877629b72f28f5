//! google/flan-t5-small itself.

use std::collections::HashSet;

use vin_model::{DEFAULT_MODEL, Finish, Model, Sampling};

use crate::{ask, sampled};

async fn small() -> Model {
    Model::load(&vin_model::fetch("flan-t5-small").await.unwrap()).unwrap()
}

#[tokio::test]
#[ignore = "needs google/flan-t5-small (a 308 MB download)"]
async fn greedy_answers_are_those_of_the_unrounded_model() {
    let model = small().await;
    assert_eq!(model.id(), DEFAULT_MODEL);
    assert_eq!(
        hex::encode(model.weights_sha256()),
        "495fa51e204676f1a857a9fc13c4c89f3f5ba9f480b898cebca02add25e6d749"
    );
    // The long ones reach the decoder's logarithmic position buckets.
    for (prompt, expected) in [
        (
            "The helmet is in locker 41. The rope is in locker 17. The lamp is in locker 93. Which locker holds the rope?",
            "locker 17",
        ),
        (
            "Is this review positive or negative? The food was cold and the waiter was rude.",
            "negative",
        ),
        (
            "Correct the grammar: Yesterday me and my brother goes to the market for buy some apples, \
             but they was all sold before we arrives there.",
            "Yesterday me and my brother goes to the market for buy some apples, but they was all sold before we arrived there.",
        ),
        (
            "Translate to French: My sister bought a red bicycle last week and rides it to work every morning, \
             even when it is cold outside.",
            "Mme sir a acheté un vélo red last semaine et a traîné à travailler tous les mornings, même quand il est froide.",
        ),
    ] {
        assert_eq!(ask(&model, prompt, Sampling::default()).text, expected);
    }
}

#[tokio::test]
#[ignore = "needs google/flan-t5-small (a 308 MB download)"]
async fn it_copies_a_repetitive_fact_but_does_not_loop() {
    let model = small().await;
    let prompt = "The code of the safe is 77-77-77-77. Question: What is the code of the safe?";
    assert_eq!(ask(&model, prompt, Sampling::default()).text, "77-77-77-77");

    let story = ask(&model, "Write a long story about a dog.", Sampling::default()).text;
    let words: Vec<&str> = story.split(' ').collect();
    assert!(words.len() > 20, "{story}");
    assert_eq!(words.windows(3).collect::<HashSet<_>>().len(), words.len() - 2, "{story}");

    let post =
        |seed| ask(&model, "Write an informative sentence about coffee.", sampled(seed)).text;
    assert_eq!(post(1), post(1));
    assert_ne!(post(1), post(2));
}

#[tokio::test]
#[ignore = "needs google/flan-t5-small (a 308 MB download)"]
async fn it_refuses_other_scripts_but_not_a_foreign_name() {
    let model = small().await;
    for prompt in [
        "Write a sentence about погода в Москве",
        "Write a sentence about 人工智能的未来",
        "ما هي عاصمة فرنسا",
    ] {
        assert!(model.check_prompt(prompt).unwrap_err().is_bad_request(), "{prompt}");
    }
    for prompt in ["Who is José Núñez? 😀", "Größe der Straße", "{\"topic\": \"π\"}"] {
        model.check_prompt(prompt).unwrap();
    }
}

#[tokio::test]
#[ignore = "needs google/flan-t5-small (a 308 MB download)"]
async fn it_brings_up_no_obscenity_but_copies_any_name() {
    let model = small().await;
    // Left to itself, it answers "a shit".
    let haiku = ask(&model, "Write a haiku about rain.", Sampling::default()).text;
    assert_eq!(haiku, "a slack sleeve");
    for name in ["Scunthorpe", "Dickens", "Cockburn", "Dildon", "Dildos"] {
        let prompt = format!("The baker lives in {name}. Where does the baker live?");
        assert_eq!(ask(&model, &prompt, Sampling::default()).text, name);
    }
}

#[tokio::test]
#[ignore = "needs google/flan-t5-small (a 308 MB download)"]
async fn margins_tell_its_greedy_answers_from_other_texts() {
    let model = small().await;
    let haiku = "Write a haiku about rain.";
    for prompt in [haiku, "Write a long story about a dog.", "Who wrote Oliver Twist?"] {
        let answer = ask(&model, prompt, Sampling::default());
        let has_ended = answer.finish == Finish::End;
        let zeros = vec![0.0; answer.completion_tokens + usize::from(has_ended)];
        assert_eq!(model.margins(prompt, &answer.text, has_ended).unwrap(), zeros, "{answer:?}");
    }
    let total = |text| model.margins(haiku, text, true).unwrap().iter().sum::<f32>();
    // What an engine without our rules writes.
    assert_eq!(total("a shit"), 0.0);
    assert!(total("Soft rain on the roof") > 5.0);
}
