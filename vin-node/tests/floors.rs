//! No file of the node uses, however indirectly, a file that uses it.
#![allow(clippy::unwrap_used)]

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

/// A path from the crate's root, such as `["http", "chat"]`.
type Module = Vec<String>;

fn read_modules(folder: &Path, parent: &Module, found: &mut BTreeMap<Module, String>) {
    for path in folder.read_dir().unwrap().map(|entry| entry.unwrap().path()) {
        let name = path.file_stem().unwrap().to_str().unwrap();
        let own = (name != "mod").then(|| name.to_owned());
        let module: Module = parent.iter().cloned().chain(own).collect();
        if path.is_dir() {
            read_modules(&path, &module, found);
        } else if name != "tests" {
            let source = std::fs::read_to_string(&path).unwrap();
            found.insert(module, source.split("#[cfg(test)]").next().unwrap().to_owned());
        }
    }
}

/// The modules that a file declares, or names after `crate::` or `super::`.
fn used_by(module: &Module, source: &str, all: &BTreeMap<Module, String>) -> BTreeSet<Module> {
    let parent = module.split_last().unwrap().1;
    let mut used: BTreeSet<_> =
        all.keys().filter(|child| child.split_last().unwrap().1 == module).cloned().collect();
    for (start, base) in [("crate::", &[][..]), ("super::", parent)] {
        for rest in source.split(start).skip(1) {
            let paths = match rest.strip_prefix('{') {
                Some(list) => list.split('}').next().unwrap(),
                None => {
                    rest.split(|c: char| !(c.is_alphanumeric() || "_:".contains(c))).next().unwrap()
                }
            };
            for path in paths.split(',').map(str::trim).filter(|path| !path.is_empty()) {
                let mut target: Module =
                    base.iter().cloned().chain(path.split("::").map(str::to_owned)).collect();
                while !all.contains_key(&target) && target.pop().is_some() {}
                used.insert(target);
            }
        }
    }
    used.retain(|target| all.contains_key(target) && target != module);
    used
}

#[test]
fn the_files_form_no_circle() {
    let mut all = BTreeMap::new();
    read_modules(&Path::new(env!("CARGO_MANIFEST_DIR")).join("src"), &Vec::new(), &mut all);
    let mut left: BTreeMap<_, _> =
        all.iter().map(|(module, source)| (module, used_by(module, source, &all))).collect();
    assert!(left.values().map(BTreeSet::len).sum::<usize>() > 100, "the imports were not found");
    // Whatever uses nothing that is left, or is used by nothing that is left, is in no circle.
    while let Some(outside) = left.iter().find_map(|(module, used)| {
        let is_bottom = !used.iter().any(|other| left.contains_key(other));
        (is_bottom || !left.values().any(|used| used.contains(*module))).then_some(*module)
    }) {
        left.remove(outside);
    }
    assert_eq!(left.into_keys().collect::<Vec<_>>(), Vec::<&Module>::new());
}
