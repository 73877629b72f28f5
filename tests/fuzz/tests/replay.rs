//! Every target on its seeds, and on each input that once broke it.

use std::fs;
use std::path::Path;

use vin_fuzz::TARGETS;

#[test]
fn every_seed_is_accepted_and_half_of_it_is_not() {
    for target in &TARGETS {
        for (index, seed) in (target.seeds)().iter().enumerate() {
            assert!((target.run)(seed), "{} refuses seed {index}", target.name);
            assert!(
                !(target.run)(&seed[..seed.len() / 2]),
                "{} accepts half of seed {index}",
                target.name
            );
        }
    }
}

#[test]
fn what_fuzzing_found_stays_fixed() {
    let list = |folder: &Path| fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    for folder in list(&Path::new(env!("CARGO_MANIFEST_DIR")).join("regressions")) {
        let target = TARGETS
            .iter()
            .find(|target| folder.ends_with(target.name))
            .expect("a folder names its target");
        for file in list(&folder) {
            println!("{}", file.display());
            (target.run)(&fs::read(file).unwrap());
        }
    }
}
