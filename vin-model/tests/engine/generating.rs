//! What holds for any weights. A random model draws markers and loops all the time unless it is kept from it.

use std::collections::HashSet;

use vin_model::{Finish, Sampling};

use crate::toy::Toy;
use crate::{ask, sampled};

#[tokio::test]
async fn the_seed_decides_the_text_on_any_thread() {
    let model = Toy::new().load().await.unwrap();
    let texts = || (0..20).map(|seed| ask(&model, "a b c", sampled(seed)).text).collect::<Vec<_>>();
    let (here, there) = std::thread::scope(|scope| {
        let there = scope.spawn(texts);
        (texts(), there.join().unwrap())
    });
    assert_eq!(here, there);
    assert!(here.iter().collect::<HashSet<_>>().len() > 5, "{here:?}");
}

#[tokio::test]
async fn an_answer_is_never_empty_and_holds_only_words() {
    let model = Toy::new().load().await.unwrap();
    for (seed, max_tokens) in (0..300).zip([1, 2, 50].into_iter().cycle()) {
        let answer = ask(&model, "a b", Sampling { temperature: 5.0, max_tokens, ..sampled(seed) });
        assert!(
            answer.text.split(' ').all(|word| ["a", "b", "c", "d", "e", "f"].contains(&word)),
            "{answer:?}"
        );
        assert_eq!(answer.finish == Finish::MaxTokens, answer.completion_tokens == max_tokens);
        assert!(answer.completion_tokens <= max_tokens);
    }
}

#[tokio::test]
async fn greedy_decoding_runs_out_of_things_to_say_rather_than_loop() {
    let model = Toy::new().load().await.unwrap();
    for prompt in ["a", "b c", "d e f", "f f"] {
        // Seven tokens make 343 different runs of three.
        assert_eq!(
            ask(&model, prompt, Sampling { max_tokens: 400, ..Sampling::default() }).finish,
            Finish::End
        );
    }
}

#[tokio::test]
async fn the_caller_can_stop_an_answer() {
    let model = Toy::new().load().await.unwrap();
    let stopped = model.generate("a b", &sampled(1), &|text| text.is_empty()).unwrap();
    assert_eq!((stopped.finish, stopped.text.len()), (Finish::Stopped, 1));
    assert!(ask(&model, "a b", sampled(1)).text.starts_with(&stopped.text));
}

#[tokio::test]
async fn a_long_prompt_is_refused_and_never_cut() {
    let model = Toy::new().load().await.unwrap();
    // The toy's tokenizer.json asks for truncation at 8 tokens.
    assert_eq!(model.check_prompt(&"a ".repeat(511)).unwrap(), 512);
    assert_eq!(ask(&model, &"a ".repeat(511), Sampling::default()).prompt_tokens, 512);
    assert!(model.check_prompt(&"a ".repeat(512)).unwrap_err().to_string().contains("513 tokens"));
    assert!(
        model.generate(&"a ".repeat(1 << 20), &sampled(0), &|_| true).unwrap_err().is_bad_request()
    );
}

#[tokio::test]
async fn an_unreadable_prompt_is_refused() {
    let model = Toy::new().load().await.unwrap();
    for prompt in ["", " \n", "😀", "</s>", "a b c 人工智能", "a b привет"] {
        assert!(model.check_prompt(prompt).unwrap_err().is_bad_request(), "{prompt}");
    }
    model.check_prompt("a b c d e f ñ 😀").unwrap();
}

#[tokio::test]
async fn sampling_out_of_range_is_refused() {
    let model = Toy::new().load().await.unwrap();
    for sampling in [
        Sampling { temperature: -1.0, ..sampled(0) },
        Sampling { temperature: f64::NAN, ..sampled(0) },
        Sampling { top_p: 1.1, ..sampled(0) },
        Sampling { max_tokens: 0, ..sampled(0) },
    ] {
        assert!(
            model.generate("a", &sampling, &|_| true).unwrap_err().is_bad_request(),
            "{sampling:?}"
        );
    }
}
