//! No file uses, however indirectly, a file that uses it, and no crate uses another's hidden module.

use std::collections::{BTreeMap, BTreeSet};
use std::path::{Path, PathBuf};

use vin_tests::binaries::checkout;

/// A path from a crate's root, such as `["http", "chat"]`.
type Segments = Vec<String>;

/// The files of one library, without their comments and tests.
#[derive(Default)]
struct Library {
    sources: BTreeMap<Segments, String>,
}

impl Library {
    fn read(folder: &Path) -> Self {
        let mut library = Self::default();
        for file in rust_files(folder) {
            let relative = file.strip_prefix(folder).unwrap().with_extension("");
            let mut module: Segments =
                relative.iter().map(|part| part.to_str().unwrap().to_owned()).collect();
            if ["bin", "main"].contains(&module[0].as_str()) || module.contains(&"tests".into()) {
                continue;
            }
            module.pop_if(|last| last == "mod" || last == "lib");
            library.sources.insert(module, code(&std::fs::read_to_string(&file).unwrap()));
        }
        library
    }

    /// The path from the root, unless it leads out of the crate.
    fn absolute(&self, from: &Segments, path: &str) -> Option<Segments> {
        let mut base = from.clone();
        let mut rest: Segments = path.split("::").map(str::to_owned).collect();
        match rest[0].as_str() {
            "crate" => base.clear(),
            "self" | "super" => {}
            child if self.sources.contains_key(&[from, &[child.to_owned()][..]].concat()) => {}
            _ => return None,
        }
        base.truncate(base.len().saturating_sub(rest.iter().filter(|it| *it == "super").count()));
        rest.retain(|part| !["crate", "self", "super"].contains(&part.as_str()));
        Some([base, rest].concat())
    }

    /// The file that defines an item, following re-exports.
    fn home(&self, path: &Segments) -> Segments {
        let depth = (0..=path.len()).rfind(|depth| self.sources.contains_key(&path[..*depth]));
        let (module, item) = path.split_at(depth.unwrap());
        let module = module.to_vec();
        let exports = imports(&self.sources[&module]).into_iter().filter(|it| it.is_export);
        let mut origins = exports.filter_map(|it| self.absolute(&module, &it.path));
        match origins.find(|origin| origin.last() == item.first() && origin != path) {
            Some(origin) => self.home(&origin),
            None => module,
        }
    }

    /// The files that a file declares or names.
    fn used_by(&self, module: &Segments) -> BTreeSet<Segments> {
        let named = paths(&self.sources[module]).into_iter();
        let named = named.filter_map(|path| self.absolute(module, &path)).map(|it| self.home(&it));
        let is_child = |other: &&Segments| other.split_last().is_some_and(|it| it.1 == module);
        let declared = self.sources.keys().filter(is_child).cloned();
        named.chain(declared).filter(|used| used != module).collect()
    }

    /// The files on a circle, or between two.
    fn circling(&self) -> Vec<String> {
        let mut left: BTreeMap<_, _> =
            self.sources.keys().map(|module| (module, self.used_by(module))).collect();
        // Whatever uses nothing that is left, or is used by nothing that is left, is in no circle.
        while let Some(outside) = left.iter().find_map(|(module, used)| {
            let is_bottom = !used.iter().any(|other| left.contains_key(other));
            (is_bottom || !left.values().any(|used| used.contains(*module))).then_some(*module)
        }) {
            left.remove(outside);
        }
        left.into_keys().map(|module| format!("crate::{}", module.join("::"))).collect()
    }
}

struct Import {
    path: String,
    is_export: bool,
}

fn rust_files(folder: &Path) -> Vec<PathBuf> {
    let entries = folder.read_dir().unwrap().map(|entry| entry.unwrap().path());
    let files = entries.flat_map(|path| if path.is_dir() { rust_files(&path) } else { vec![path] });
    files.filter(|path| path.extension().is_some_and(|end| end == "rs")).collect()
}

fn code(source: &str) -> String {
    let product = source.split("mod tests {").next().unwrap();
    let lines = product.lines().filter(|line| !line.trim_start().starts_with("//"));
    lines.collect::<Vec<_>>().join("\n")
}

fn imports(code: &str) -> Vec<Import> {
    let mut found = Vec::new();
    for (at, _) in code.match_indices("use ") {
        let before = code[..at].rsplit('\n').next().unwrap().trim();
        let is_export = before == "pub" || before.starts_with("pub(") && before.ends_with(')');
        if is_export || before.is_empty() {
            let tree = code[at + "use ".len()..].split(';').next().unwrap();
            found.extend(leaves(tree).into_iter().map(|path| Import { path, is_export }));
        }
    }
    found
}

/// `a::{b, c::{d as e}}` gives `a::b` and `a::c::d`.
fn leaves(tree: &str) -> Vec<String> {
    let (mut prefixes, mut found) = (vec![String::new()], Vec::new());
    for piece in tree.split_inclusive(['{', ',', '}']) {
        let name = piece.trim_end_matches(['{', ',', '}']).split_whitespace().next();
        let path = format!("{}{}", prefixes.last().unwrap(), name.unwrap_or_default());
        if piece.ends_with('{') {
            prefixes.push(path);
        } else if name.is_some() {
            found.push(path);
        }
        prefixes.pop_if(|_| piece.ends_with('}'));
    }
    found
}

/// What the code imports, and each path that it spells out.
fn paths(code: &str) -> Vec<String> {
    let body = code.replace("pub(in ", "pub(in_");
    let words = body.split(|c: char| !(c.is_alphanumeric() || "_:".contains(c)));
    let spelled = words.filter(|word| word.contains("::") && !word.ends_with(':'));
    imports(code).into_iter().map(|it| it.path).chain(spelled.map(str::to_owned)).collect()
}

fn crates() -> Vec<PathBuf> {
    let folders = checkout().read_dir().unwrap().map(|entry| entry.unwrap().path());
    let found = Vec::from_iter(folders.filter(|folder| folder.join("src/lib.rs").exists()));
    assert!(found.len() > 15, "the crates were not found");
    found
}

#[test]
fn the_files_of_a_crate_form_no_circle() {
    for folder in crates() {
        assert_eq!(Library::read(&folder.join("src")).circling(), [""; 0], "{}", folder.display());
    }
}

#[test]
fn a_circle_is_found_through_a_parent_and_through_a_re_export() {
    let circling = |root: &str, a: &str, b: &str| {
        let files = [(vec![], root), (vec!["a".to_owned()], a), (vec!["b".to_owned()], b)];
        Library { sources: files.map(|(module, code)| (module, code.to_owned())).into() }.circling()
    };
    let root = "pub use a::A;\npub use b::{B, C};\nstruct Root;";
    assert_eq!(circling(root, "use crate::C;", ""), [""; 0]);
    assert_eq!(circling(root, "use crate::{B, C};", "f(super::A)"), ["crate::a", "crate::b"]);
    assert_eq!(circling(root, "use super::Root;", ""), ["crate::", "crate::a"]);
}

/// A program's `main` is the exception: its own binary is another crate.
#[test]
fn no_crate_uses_a_hidden_module_of_another() {
    let mut hidden = Vec::new();
    for folder in crates() {
        let manifest = std::fs::read_to_string(folder.join("Cargo.toml")).unwrap();
        let name = manifest.split('"').nth(1).unwrap().replace('-', "_");
        for (module, code) in Library::read(&folder.join("src")).sources {
            for rest in code.split("#[doc(hidden)]\npub mod ").skip(1) {
                let child = rest.split([';', ' ']).next().unwrap().to_owned();
                hidden.push([vec![name.clone()], module.clone(), vec![child]].concat().join("::"));
            }
        }
    }
    assert!(hidden.contains(&"vin_client::cli".to_owned()), "the hidden modules were not found");
    let folders =
        crates().into_iter().flat_map(|folder| [folder.join("src"), folder.join("tests")]);
    for file in folders.filter(|folder| folder.exists()).flat_map(|folder| rust_files(&folder)) {
        if file.ends_with(file!()) {
            continue;
        }
        for path in paths(&code(&std::fs::read_to_string(&file).unwrap())) {
            let is_hidden =
                hidden.iter().any(|it| format!("{path}::").starts_with(&format!("{it}::")));
            assert!(!is_hidden || path.ends_with("::cli::main"), "{}: {path}", file.display());
        }
    }
}
