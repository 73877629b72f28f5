//! Scoring a text that someone says the model wrote.

use vin_model::{Finish, Sampling};

use crate::toy::Toy;
use crate::{ask, sampled};

#[tokio::test]
async fn our_own_greedy_answer_has_no_margin() {
    // Without a lone space, the toy's text splits only into the tokens that wrote it.
    let model = Toy::with_pieces(&["▁a", "▁b", "▁c", "▁d", "▁shit"]).load().await.unwrap();
    for prompt in ["a", "b c", "d d a", "c shit"] {
        for max_tokens in [1, 5, 400] {
            let answer = ask(&model, prompt, Sampling { max_tokens, ..Sampling::default() });
            let has_ended = answer.finish == Finish::End;
            let zeros = vec![0.0; answer.completion_tokens + usize::from(has_ended)];
            assert_eq!(
                model.margins(prompt, &answer.text, has_ended).unwrap(),
                zeros,
                "{answer:?}"
            );
        }
    }
}

#[tokio::test]
async fn a_sampled_answer_has_margins() {
    let model = Toy::new().load().await.unwrap();
    let answer = ask(&model, "a b", Sampling { temperature: 5.0, ..sampled(1) });
    let margins = model.margins("a b", &answer.text, true).unwrap();
    assert!(margins.iter().any(|margin| *margin > 0.1), "{margins:?}");
}

#[tokio::test]
async fn any_text_gives_finite_margins_for_the_tokens_that_are_known() {
    let model = Toy::new().load().await.unwrap();
    for (text, count) in [
        ("", 1),
        (" \n", 1),
        ("a a a a a a", 7),
        ("a😀 b\0", 3),
        ("a</s><pad><extra_id_0>", 2),
        (&"a ".repeat(2048), 2049),
        (&"a ".repeat(1 << 20), 2048),
        (&format!("a{}", "語".repeat(1 << 20)), 1),
    ] {
        let margins = model.margins("a b", text, true).unwrap();
        assert_eq!(margins.len(), count);
        assert!(margins.iter().all(|margin| (0.0..f32::INFINITY).contains(margin)), "{margins:?}");
    }
    assert!(model.margins("a b", "", false).unwrap().is_empty());
    assert!(model.margins("", "a", true).unwrap_err().is_bad_request());
}
