//! Keeps the layers of `src/` apart. `docs/architecture.md` gives the reasons for these rules.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::path::Path;

use proc_macro2::{Delimiter, TokenStream, TokenTree};

/// A file of the library, as its words and punctuation. Comments and literals are left out.
struct Source {
    /// Relative to `src/`.
    path: String,
    tokens: Vec<String>,
}

impl Source {
    fn parse(path: &str, text: &str) -> Self {
        let mut tokens = Vec::new();
        flatten(text.parse().unwrap_or_else(|error| panic!("{path}: {error}")), &mut tokens);
        Self { path: path.into(), tokens }
    }

    /// The top-level module that the file belongs to.
    fn module(&self) -> &str {
        self.path.split(['/', '.']).next().unwrap()
    }

    fn is_in(&self, folders: &[&str]) -> bool {
        folders.iter().any(|folder| self.path.starts_with(&format!("{folder}/")))
    }

    fn names(&self, word: &str) -> bool {
        self.tokens.iter().any(|token| token == word)
    }

    /// The first name of every path that starts at the crate's root, whether through `crate::` or
    /// through enough `super::`.
    fn root_names(&self) -> BTreeSet<&str> {
        let depth = self.path.split('/').count() - usize::from(self.path.ends_with("/mod.rs"));
        // A file's unit tests come last, and are one module deeper.
        let tests = self.tokens.windows(3).position(|words| *words == ["mod", "tests", "{"]);
        let mut names = BTreeSet::new();
        for start in 0..self.tokens.len() {
            let is_in_tests = tests.is_some_and(|tests| start > tests);
            let supers = vec![["super", ":", ":"]; depth + usize::from(is_in_tests)].concat();
            for prefix in [&["crate", ":", ":"][..], &supers] {
                let rest = &self.tokens[start..];
                if rest.len() > prefix.len() && rest[..prefix.len()] == *prefix {
                    names.extend(first_names(&rest[prefix.len()..]));
                }
            }
        }
        names
    }

    /// The types that the file declares.
    fn declared_types(&self) -> impl Iterator<Item = &str> {
        let pairs = self.tokens.windows(2);
        pairs.filter(|pair| pair[0] == "struct" || pair[0] == "enum").map(|pair| &*pair[1])
    }

    /// The tokens between the braces of `struct <name>`.
    fn struct_body(&self, name: &str) -> &[String] {
        let start = self.tokens.windows(3).position(|words| *words == ["struct", name, "{"]);
        let rest = &self.tokens[start.expect("the file declares the struct") + 3..];
        &rest[..rest.iter().position(|token| token == "}").unwrap()]
    }

    /// Whether a `use` of the file brings `name` in from another top-level module.
    fn imports_from_elsewhere(&self, name: &str) -> bool {
        self.tokens.split(|token| token == ";").any(|statement| {
            let start = statement.windows(2).position(|words| *words == ["use", "crate"]);
            let path = start.map_or(&[][..], |start| &statement[start + 4..]);
            path.first().is_some_and(|first| first != self.module())
                && path.iter().any(|token| token == name)
        })
    }

    fn impl_blocks(&self) -> Vec<ImplBlock<'_>> {
        let mut blocks = Vec::new();
        for (index, token) in self.tokens.iter().enumerate() {
            // Anywhere but at the start of an item, `impl` is the type of an argument or a result.
            let starts_item =
                index == 0 || ["{", "}", ";", "]", "unsafe"].contains(&&*self.tokens[index - 1]);
            if token != "impl" || !starts_item {
                continue;
            }
            let (mut depth, mut block) = (0, ImplBlock::default());
            for token in &self.tokens[index + 1..] {
                match token.as_str() {
                    "{" | "where" => break,
                    "<" => depth += 1,
                    ">" => depth -= 1,
                    _ if depth > 0 => {}
                    "for" => block = ImplBlock { is_trait: true, ..ImplBlock::default() },
                    "crate" => block.has_full_path = true,
                    word if word.starts_with(char::is_uppercase) => block.name = word,
                    _ => {}
                }
            }
            blocks.push(block);
        }
        blocks
    }
}

#[derive(Debug, Default, PartialEq)]
struct ImplBlock<'a> {
    /// The type that gets the methods.
    name: &'a str,
    /// The type is written as `crate::...`.
    has_full_path: bool,
    is_trait: bool,
}

fn flatten(stream: TokenStream, tokens: &mut Vec<String>) {
    for tree in stream {
        match tree {
            TokenTree::Group(group) => {
                let [open, close] = match group.delimiter() {
                    Delimiter::Brace => ["{", "}"],
                    Delimiter::Bracket => ["[", "]"],
                    Delimiter::Parenthesis | Delimiter::None => ["(", ")"],
                };
                tokens.push(open.into());
                flatten(group.stream(), tokens);
                tokens.push(close.into());
            }
            TokenTree::Literal(_) => {}
            word => tokens.push(word.to_string()),
        }
    }
}

/// `a` for `a::b`, and `a` and `c` for `{a::b, c::{d, e}}`.
fn first_names(tokens: &[String]) -> Vec<&str> {
    if tokens[0] != "{" {
        return vec![&tokens[0]];
    }
    let (mut depth, mut names) = (0, Vec::new());
    for pair in tokens.windows(2) {
        match pair[0].as_str() {
            "{" => depth += 1,
            "}" if depth == 1 => break,
            "}" => depth -= 1,
            _ => {}
        }
        if depth == 1 && (pair[0] == "{" || pair[0] == ",") && pair[1] != "}" {
            names.push(&*pair[1]);
        }
    }
    names
}

fn src() -> &'static Path {
    Path::new(concat!(env!("CARGO_MANIFEST_DIR"), "/src"))
}

/// Every file of the library's modules.
fn library() -> Vec<Source> {
    let (mut folders, mut sources) = (vec![src().to_owned()], Vec::new());
    while let Some(folder) = folders.pop() {
        for entry in fs::read_dir(folder).unwrap() {
            let path = entry.unwrap().path();
            let name = path.strip_prefix(src()).unwrap().to_str().unwrap();
            if ["bin", "lib.rs", "main.rs"].contains(&name) {
                continue;
            }
            if path.is_dir() {
                folders.push(path);
            } else if name.ends_with(".rs") {
                sources.push(Source::parse(name, &fs::read_to_string(&path).unwrap()));
            }
        }
    }
    sources
}

/// The modules in the table at the top of `lib.rs`, highest layer first.
fn layers() -> Vec<String> {
    let text = fs::read_to_string(src().join("lib.rs")).unwrap();
    let rows = text.lines().filter_map(|line| line.strip_prefix("//! | `")?.split_once('`'));
    rows.map(|(module, _)| module.to_owned()).collect()
}

/// What the file takes from the crate's root, apart from its own module, the modules below that, and
/// the version constants. So a glob import and a re-export in `lib.rs` are found too.
fn forbidden_imports(source: &Source, layers: &[String]) -> Vec<String> {
    let allowed = || layers.iter().skip_while(|layer| *layer != source.module());
    let is_allowed =
        |name: &&str| allowed().any(|layer| layer == name) || name.ends_with("_VERSION");
    let forbidden = source.root_names().into_iter().filter(|name| !is_allowed(name));
    forbidden.map(|name| format!("{} imports {name}", source.path)).collect()
}

fn file<'a>(library: &'a [Source], path: &str) -> &'a Source {
    library.iter().find(|source| source.path == path).unwrap()
}

#[track_caller]
fn assert_none(violations: impl IntoIterator<Item = String>) {
    let violations = Vec::from_iter(violations);
    assert!(violations.is_empty(), "\n{}", violations.join("\n"));
}

#[test]
fn the_table_in_lib_rs_lists_every_module_once() {
    let (library, mut layers) = (library(), layers());
    layers.sort();
    assert_eq!(layers, Vec::from_iter(BTreeSet::from_iter(library.iter().map(Source::module))));
}

#[test]
fn a_module_imports_only_the_modules_below_it() {
    let layers = layers();
    assert_none(library().iter().flat_map(|source| forbidden_imports(source, &layers)));
}

#[test]
fn only_the_server_the_engine_and_admin_commands_name_the_engine() {
    let may_name = |source: &Source| source.is_in(&["server", "engine", "commands/admin"]);
    let sources =
        library().into_iter().filter(|source| source.names("Engine") && !may_name(source));
    assert_none(sources.map(|source| source.path));
}

#[test]
fn data_commands_neither_use_admin_commands_nor_declare_admin_handlers() {
    let sources = library().into_iter().filter(|source| source.is_in(&["commands/data"]));
    let uses_admin =
        |source: &Source| ["admin", "AdminHandler"].iter().any(|word| source.names(word));
    assert_none(sources.filter(uses_admin).map(|source| source.path));
}

#[test]
fn only_the_engine_adds_methods_to_the_engine_and_only_one_file_to_the_context() {
    let is_misplaced = |source: &Source| {
        source.impl_blocks().iter().any(|block| match block.name {
            "Engine" => !source.is_in(&["engine"]),
            "Context" => source.path != "engine/context.rs",
            _ => false,
        })
    };
    assert_none(library().into_iter().filter(is_misplaced).map(|source| source.path));
}

/// A field that is added to `Context` is in reach of every data command. If a command needs a feature,
/// make it an admin command instead.
#[test]
fn the_context_holds_only_what_data_commands_need() {
    let library = library();
    let body = file(&library, "engine/context.rs").struct_body("Context");
    let types: Vec<_> = body.iter().filter(|token| token.starts_with(char::is_uppercase)).collect();
    assert_eq!(types, ["Keyspace", "Reply", "ClientToken", "Execution", "Config", "Clock"]);
}

/// A trait may be implemented for another module's data structure, as `Collection` is for `List`, but
/// not for the state that the `Engine` holds.
#[test]
fn no_module_adds_methods_to_a_type_of_another_module() {
    let library = library();
    let mut declared: BTreeMap<&str, BTreeSet<&str>> = BTreeMap::new();
    for source in &library {
        declared.entry(source.module()).or_default().extend(source.declared_types());
    }
    let state = [
        file(&library, "engine/mod.rs").struct_body("Engine"),
        file(&library, "engine/context.rs").struct_body("Context"),
    ]
    .concat();
    let is_state = |name: &str| {
        state.iter().any(|token| token == name)
            && declared.values().any(|types| types.contains(name))
    };
    let mut violations = Vec::new();
    for source in &library {
        for ImplBlock { name, has_full_path, is_trait } in source.impl_blocks() {
            let is_foreign = has_full_path
                || source.imports_from_elsewhere(name)
                || !declared[source.module()].contains(name);
            if is_foreign && (!is_trait || is_state(name)) {
                violations.push(format!("{} adds methods to {name}", source.path));
            }
        }
    }
    assert_none(violations);
}

#[test]
fn only_net_uses_mio() {
    let sources =
        library().into_iter().filter(|source| source.names("mio") && !source.is_in(&["net"]));
    assert_none(sources.map(|source| source.path));
}

#[test]
fn an_upward_import_is_found_however_it_is_written() {
    let count = |text| forbidden_imports(&Source::parse("pubsub/topics.rs", text), &layers()).len();
    assert_eq!(count("use crate::sentinel::HELLO_CHANNEL;"), 1);
    assert_eq!(count("use crate::{net::{Slice, Chunk}, cluster, history::Histories};"), 2);
    assert_eq!(count("fn f() { super::super::engine::call() }"), 1);
    assert_eq!(count("use crate::*;"), 1);
    assert_eq!(count("use crate::net::{Slice, server}; // crate::engine"), 0);
}

#[test]
fn an_impl_block_is_found_however_it_is_written() {
    let text = "impl crate::engine::Engine {} #[cold] impl<T: Copy> From<T> for Context<T> {} \
                fn f(_: impl Fn(&Engine)) -> impl Sized {}";
    let expected = [
        ImplBlock { name: "Engine", has_full_path: true, is_trait: false },
        ImplBlock { name: "Context", has_full_path: false, is_trait: true },
    ];
    assert_eq!(Source::parse("a.rs", text).impl_blocks(), expected);
}
