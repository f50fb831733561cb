//! The rules of `docs/architecture.md` that the compiler does not hold.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::{Path, PathBuf};

const ENGINE_CRATES: [&str; 5] = [
    "engine/proto",
    "engine/net",
    "engine/io",
    "engine/session",
    "engine",
];
const OTHER_CRATES: [&str; 4] = ["bpf", "tools/studio", "tools", "perf"];

/// A module, as the names on the way to it from its crate's root.
type Module = Vec<String>;

/// Each module of a crate, with its source less its comments and its tests.
fn modules(krate: &str) -> BTreeMap<Module, String> {
    let root = Path::new(env!("CARGO_MANIFEST_DIR"))
        .join("..")
        .join(krate)
        .join("src");
    let mut folders: Vec<PathBuf> = vec![root.clone()];
    let mut found = BTreeMap::new();

    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder)
            .unwrap()
            .map(|entry| entry.unwrap().path())
        {
            if path.is_dir() {
                folders.push(path);
            } else if path.extension().is_some_and(|ending| ending == "rs") {
                let relative = path.strip_prefix(&root).unwrap().with_extension("");
                let mut module: Module = relative
                    .iter()
                    .map(|name| name.display().to_string())
                    .collect();
                module.pop_if(|last| ["mod", "lib", "main"].contains(&last.as_str()));

                let text = fs::read_to_string(&path).unwrap();
                let lines = text
                    .lines()
                    .take_while(|line| !line.starts_with("mod tests"));
                let code: Vec<_> = lines
                    .filter(|line| !line.trim_start().starts_with("//"))
                    .collect();
                found.insert(module, code.join("\n"));
            }
        }
    }
    found
}

/// The paths in `a::{b, c::d}`, which is at the start of `text`. It moves `text` past them.
fn read_paths(text: &mut &str, mut path: Module, all: &mut Vec<Module>) {
    loop {
        *text = text.trim_start();
        if let Some(inside) = text.strip_prefix('{') {
            *text = inside;
            while !text.trim_start().starts_with('}') {
                read_paths(text, path.clone(), all);
                *text = text[text.find([',', '}']).unwrap()..].trim_start_matches(',');
            }
            *text = &text.trim_start()[1..];
            return;
        }

        let end = text
            .find(|c: char| !c.is_alphanumeric() && c != '_')
            .unwrap_or(text.len());
        match &text[..end] {
            "super" => drop(path.pop()),
            "crate" => path.clear(),
            name => path.push(name.to_owned()),
        }
        match text[end..].strip_prefix("::") {
            Some(rest) => *text = rest,
            None => return all.push(path),
        }
    }
}

/// The module that has the item at `path`, through any `pub use` of a child's item.
fn home(modules: &BTreeMap<Module, String>, path: &[String]) -> Module {
    let depth = (0..=path.len())
        .rfind(|&depth| modules.contains_key(&path[..depth]))
        .unwrap();
    let module = path[..depth].to_vec();
    let Some(item) = path.get(depth) else {
        return module;
    };

    for (at, _) in modules[&module].match_indices("use ") {
        let mut exported = Vec::new();
        read_paths(
            &mut &modules[&module][at + 4..],
            module.clone(),
            &mut exported,
        );
        let is_childs =
            |path: &&Module| path.len() > depth + 1 && modules.contains_key(&path[..=depth]);
        if let Some(path) = exported
            .iter()
            .filter(is_childs)
            .find(|path| path.last() == Some(item))
        {
            return home(modules, path);
        }
    }
    module
}

/// What each module uses of the others. A `pub use` of its own child is no use.
fn imports(modules: &BTreeMap<Module, String>) -> BTreeMap<Module, BTreeSet<Module>> {
    let mut all = BTreeMap::new();
    for (module, code) in modules {
        let mut paths = Vec::new();
        for start in ["crate::", "super::"] {
            let is_first = |at: &usize| !code[..*at].ends_with([':', '$']);
            for at in code.match_indices(start).map(|(at, _)| at).filter(is_first) {
                read_paths(&mut &code[at..], module.clone(), &mut paths);
            }
        }
        let mut used: BTreeSet<Module> = paths.iter().map(|path| home(modules, path)).collect();

        let has_code = code.contains("fn ");
        let is_child =
            |other: &&Module| other.len() == module.len() + 1 && other.starts_with(module);
        let is_named =
            |child: &&Module| has_code && code.contains(&format!("{}::", child[module.len()]));
        used.extend(modules.keys().filter(is_child).filter(is_named).cloned());
        used.remove(module);
        all.insert(module.clone(), used);
    }
    all
}

/// The modules that are in a circle, or lead into one.
fn circles(mut imports: BTreeMap<Module, BTreeSet<Module>>) -> Vec<String> {
    while let Some(leaf) = imports
        .iter()
        .find(|(_, used)| used.is_empty())
        .map(|(leaf, _)| leaf.clone())
    {
        imports.remove(&leaf);
        imports.values_mut().for_each(|used| _ = used.remove(&leaf));
    }
    let listed = |used: &BTreeSet<Module>| {
        Vec::from_iter(used.iter().map(|other| other.join("::"))).join(", ")
    };
    imports
        .iter()
        .map(|(module, used)| format!("{} uses {}", module.join("::"), listed(used)))
        .collect()
}

#[test]
fn no_modules_import_each_other_in_a_circle() {
    let mut found = Vec::new();
    for krate in ENGINE_CRATES.into_iter().chain(OTHER_CRATES) {
        found.extend(
            circles(imports(&modules(krate)))
                .iter()
                .map(|line| format!("{krate}: {line}")),
        );
    }
    assert!(found.is_empty(), "{found:#?}");
}

#[test]
fn a_circle_through_a_re_export_is_found() {
    let sources = [
        ("", "mod a; mod b;"),
        ("a", "mod inner; pub use inner::Thing;"),
        (
            "a::inner",
            "use crate::b::{helper, Other}; pub struct Thing;",
        ),
        ("b", "use super::{a::Thing}; fn helper() {}"),
    ];
    let module = |name: &str| {
        name.split("::")
            .filter(|part| !part.is_empty())
            .map(String::from)
            .collect()
    };
    let modules = sources
        .map(|(name, code)| (module(name), code.to_owned()))
        .into();
    assert_eq!(
        circles(imports(&modules)),
        ["a::inner uses b", "b uses a::inner"]
    );
}

/// Returns the code without the one string that holds mpv's arguments.
fn without_mpv_arguments(code: &str) -> String {
    let Some((before, rest)) = code.split_once("\"--no-terminal ") else {
        return code.to_owned();
    };
    let (_, after) = rest.split_once('"').expect("the string's end");
    format!("{before}{after}")
}

#[test]
fn the_engine_names_settings_and_not_flags() {
    for krate in ENGINE_CRATES {
        for (module, code) in modules(krate) {
            // Another program has its own flags, in a quoted command or in its arguments.
            let code = without_mpv_arguments(&code);
            let prose: String = code.split('`').step_by(2).collect();
            let is_flag = |word: &&str| {
                word.strip_prefix("--")
                    .is_some_and(|name| name.starts_with(char::is_alphabetic))
            };
            let flags: Vec<_> = prose.split_whitespace().filter(is_flag).collect();
            assert!(
                flags.is_empty(),
                "{krate}: {} names {flags:?}",
                module.join("::")
            );
        }
    }
}
