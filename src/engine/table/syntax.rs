//! Parses a command's syntax line from the command table into the argument tree that `COMMAND DOCS`
//! returns. `redis-cli` builds its hints from that tree.
//!
//! | Notation | Meaning |
//! |---|---|
//! | `name` | A string; a key if the name ends in `key`; a pattern if it is `pattern` |
//! | `name:integer` | A value with an explicit type: `key`, `integer`, `double`, `unix-time` |
//! | `TOKEN` | A literal keyword. At the start of a group, it introduces the rest of the group. |
//! | `[a b]`, `<a b>` | An optional group, a required group |
//! | `[a\|b]`, `<a\|b>` | One of the alternatives |
//! | `a...`, `<a b>...` | One or more |

#[derive(Debug, Default, PartialEq, Eq)]
pub struct Argument {
    pub name: String,
    /// The argument's type as `COMMAND DOCS` names it, such as `key`, `pure-token` or `oneof`.
    pub kind: &'static str,
    /// The literal keyword that precedes the value, such as `EX`, or that is the whole argument.
    pub token: Option<&'static str>,
    pub optional: bool,
    pub multiple: bool,
    /// The parts of a `block`, or the alternatives of a `oneof`.
    pub children: Vec<Argument>,
}

pub fn parse(mut syntax: &'static str) -> Vec<Argument> {
    let arguments = sequence(&mut syntax);
    assert!(syntax.is_empty(), "a syntax line has a stray `{syntax}`");
    arguments
}

fn take(text: &mut &'static str, prefix: &str) -> bool {
    let Some(rest) = text.strip_prefix(prefix) else { return false };
    *text = rest;
    true
}

fn sequence(text: &mut &'static str) -> Vec<Argument> {
    let mut arguments = Vec::new();
    loop {
        *text = text.trim_start();
        if text.is_empty() || text.starts_with([']', '>', '|']) {
            return arguments;
        }
        let mut argument = if take(text, "[") {
            Argument { optional: true, ..group(text, "]") }
        } else if take(text, "<") {
            group(text, ">")
        } else {
            word(text)
        };
        argument.multiple |= take(text, "...");
        arguments.push(argument);
    }
}

fn group(text: &mut &'static str, closing: &str) -> Argument {
    let mut alternatives = vec![join(sequence(text))];
    while take(text, "|") {
        alternatives.push(join(sequence(text)));
    }
    assert!(take(text, closing), "a syntax line lacks `{closing}`");
    wrap(alternatives, "oneof", "-or-")
}

/// Combines a sequence of arguments into one. If the sequence starts with a required keyword, as in
/// `EX seconds`, the keyword becomes the `token` of the combined argument.
fn join(mut parts: Vec<Argument>) -> Argument {
    match &parts[..] {
        [first, _, ..] if first.kind == "pure-token" && !first.optional => {
            let token = parts.remove(0).token;
            match wrap(parts, "block", "-") {
                plain @ Argument { token: None, optional: false, .. } => {
                    Argument { token, ..plain }
                }
                inner => {
                    let name = inner.name.clone();
                    Argument {
                        name,
                        kind: "block",
                        token,
                        children: vec![inner],
                        ..Argument::default()
                    }
                }
            }
        }
        _ => wrap(parts, "block", "-"),
    }
}

/// Makes `children` the children of a new argument of type `kind`. A single child is returned as
/// is.
fn wrap(mut children: Vec<Argument>, kind: &'static str, separator: &str) -> Argument {
    if children.len() == 1 {
        return children.remove(0);
    }
    let names: Vec<_> = children.iter().map(|child| child.name.as_str()).collect();
    Argument { name: names.join(separator), kind, children, ..Argument::default() }
}

fn word(text: &mut &'static str) -> Argument {
    let word;
    (word, *text) =
        text.split_at(text.find([' ', '[', ']', '<', '>', '|', '.']).unwrap_or(text.len()));
    assert!(!word.is_empty(), "a syntax line has a stray `{text}`");
    let (name, kind) = match word.split_once(':') {
        Some(typed @ (_, "key" | "integer" | "double" | "unix-time")) => typed,
        _ if !word.contains(char::is_lowercase) => (word, "pure-token"),
        _ if word.ends_with("key") => (word, "key"),
        _ if word == "pattern" => (word, "pattern"),
        _ => (word, "string"),
    };
    let token = (kind == "pure-token").then_some(word);
    Argument { name: name.to_lowercase(), kind, token, ..Argument::default() }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn leaf(name: &str, kind: &'static str, token: Option<&'static str>) -> Argument {
        Argument { name: name.into(), kind, token, ..Argument::default() }
    }

    #[test]
    fn groups_alternatives_and_tokens_make_a_tree() {
        let alternatives =
            vec![leaf("seconds", "integer", Some("EX")), leaf("keep", "pure-token", Some("KEEP"))];
        let expected = [
            Argument { multiple: true, ..leaf("key", "key", None) },
            Argument {
                optional: true,
                children: alternatives,
                ..leaf("seconds-or-keep", "oneof", None)
            },
        ];
        assert_eq!(parse("key... [EX seconds:integer|KEEP]"), expected);
    }
}
