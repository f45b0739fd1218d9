//! `COMMAND` and its subcommands, which report the contents of the command table.

use super::prelude::*;
use crate::engine::table::syntax::{self, Argument};
use crate::engine::table::{Begin, Find, Row};
use crate::resp::Reply;
use crate::text::glob;

const fn row(name: &'static str, arity: i32, handler: AdminHandler) -> Command {
    Command::admin(name, arity, handler).flags(&[Flag::ANY_TIME]).category(Category::CONNECTION)
}

pub const FAMILY: Family = Family {
    group: "server",
    commands: &[row("command", -1, command_info_command)
        .subcommands(SUBCOMMANDS)
        .tips(UNORDERED)
        .docs("2.8.13", "", "Describes every command.")],
};

const SUBCOMMANDS: &[Command] = &[
    row("command|count", 2, command_count_command).docs("2.8.13", "", "Counts the commands."),
    row("command|docs", -2, command_docs_command).tips(UNORDERED).docs(
        "7.0.0",
        "[command-name...]",
        "Gives the purpose and syntax of commands.",
    ),
    row("command|getkeys", -3, |engine, args| reply_with_keys(engine, args, false)).docs(
        "2.8.13",
        "command [arg...]",
        "Picks the keys out of a command.",
    ),
    row("command|getkeysandflags", -3, |engine, args| reply_with_keys(engine, args, true)).docs(
        "7.0.0",
        "command [arg...]",
        "Picks the keys out of a command, each with its use.",
    ),
    row("command|info", -2, command_info_command).tips(UNORDERED).docs(
        "2.8.13",
        "[command-name...]",
        "Gives the arity, flags and keys of commands.",
    ),
    row("command|list", -2, command_list_command).tips(UNORDERED).docs(
        "7.0.0",
        "[FILTERBY <MODULE module-name|ACLCAT category|PATTERN pattern>]",
        "Names the commands.",
    ),
    help("command|help", "5.0.0").category(Category::CONNECTION),
];

/// COMMAND COUNT
fn command_count_command(engine: &mut Engine, _: &mut Args) -> CommandResult {
    engine.cx.reply.count(engine.commands.rows().len());
    Ok(())
}

/// COMMAND LIST [FILTERBY <MODULE name | ACLCAT category | PATTERN pattern>]
fn command_list_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    type Filter = fn(&Row, &[u8]) -> bool;
    let by_category: Filter = |row, name| {
        row.categories().iter_names().any(|(own, _)| own.as_bytes().eq_ignore_ascii_case(name))
    };
    let by_pattern: Filter =
        |row, pattern| glob::matches_ignoring_case(pattern, row.name.as_bytes());
    let filters = [("ACLCAT", by_category), ("PATTERN", by_pattern), ("MODULE", |_, _| false)];
    let mut filter = None;
    if args.take_word("FILTERBY") {
        filter = Some((args.choice(&filters)?, args.bytes()?));
    }
    args.finish()?;
    let rows = engine.commands.all_rows();
    engine.cx.reply.bulks(
        rows.filter(|row| filter.is_none_or(|(keeps, value)| keeps(row, value)))
            .map(|row| row.name),
    );
    Ok(())
}

/// COMMAND GETKEYS command [arg ...], and COMMAND GETKEYSANDFLAGS
fn reply_with_keys(engine: &mut Engine, args: &mut Args, with_flags: bool) -> CommandResult {
    let request = args.rest();
    let row =
        engine.commands.lookup(request).ok_or_else(|| Error::new("Invalid command specified"))?;
    if row.keys.iter().all(|spec| spec.flags.contains(KeyFlag::NOT_KEY)) {
        return Err(Error::new("The command has no key arguments"));
    }
    if !row.accepts_count(request.len()) {
        return Err(Error::new("Invalid number of arguments specified for command"));
    }
    let keys = row
        .keys_in(request)
        .ok_or_else(|| Error::new("Invalid arguments specified for command"))?;
    engine.cx.reply.array(keys.len());
    for (position, flags) in keys {
        if with_flags {
            engine.cx.reply.array(2);
        }
        engine.cx.reply.bulk_or_null(request.get(position));
        if with_flags {
            write_key_flags(&mut engine.cx.reply, flags);
        }
    }
    Ok(())
}

/// Looks up the command table entry for each argument, with `None` for an unknown name. With no
/// arguments, returns every command.
fn named_rows(engine: &Engine, args: &mut Args) -> Vec<Option<&'static Row>> {
    if args.is_finished() {
        return engine.commands.rows().into_iter().map(Some).collect();
    }
    args.map(|name| engine.commands.find_by_full_name(name)).collect()
}

/// COMMAND INFO [command-name ...], and COMMAND
fn command_info_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let rows = named_rows(engine, args);
    engine.cx.reply.array(rows.len());
    for row in rows {
        match row {
            Some(row) => write_info(&mut engine.cx.reply, row),
            None => engine.cx.reply.null(),
        }
    }
    Ok(())
}

fn write_info(reply: &mut Reply, row: &Row) {
    let range = KeySpec::legacy_range(row.keys);
    reply.array(10);
    reply.bulk(row.name);
    reply.integer(row.arity.into());
    write_names(reply, row.reported_flags().iter_names().map(|(name, _)| name.to_lowercase()));
    reply.count(range.first);
    reply.integer(range.last as i64);
    reply.count(range.step);
    write_names(
        reply,
        row.categories().iter_names().map(|(name, _)| format!("@{name}").to_lowercase()),
    );
    reply.counted(Reply::set, |reply| {
        row.tips.split_whitespace().map(|tip| reply.bulk(tip)).count()
    });
    reply.set(row.keys.len());
    row.keys.iter().for_each(|spec| write_key_spec(reply, spec));
    match row.subcommands.len() {
        0 => reply.set(0),
        len => reply.array(len),
    }
    row.subcommands.iter().for_each(|row| write_info(reply, row));
}

fn write_names(reply: &mut Reply, names: impl Iterator<Item: AsRef<str>>) {
    reply.counted(Reply::set, |reply| names.map(|name| reply.status(name.as_ref())).count());
}

/// Writes key flags as Redis spells them: `RO`, `RW`, `OW` and `RM` in upper case, and the others
/// in lower case.
fn write_key_flags(reply: &mut Reply, flags: KeyFlag) {
    let spell = |name: &str| if name.len() == 2 { name.into() } else { name.to_lowercase() };
    write_names(reply, flags.iter_names().map(|(name, _)| spell(name)));
}

fn write_key_spec(reply: &mut Reply, spec: &KeySpec) {
    reply.map(3);
    reply.bulk("flags");
    write_key_flags(reply, spec.flags);
    reply.bulk("begin_search");
    match spec.begin {
        Begin::Index(index) => write_search(reply, "index", None, &[("index", index as i64)]),
        Begin::Keyword { word, from } => {
            write_search(reply, "keyword", Some(word), &[("startfrom", from as i64)])
        }
        Begin::Unknown => write_search(reply, "unknown", None, &[]),
    }
    reply.bulk("find_keys");
    let range = |last, step, limit| [("lastkey", last), ("keystep", step), ("limit", limit)];
    match spec.find {
        Find::Range { last, step } => {
            write_search(reply, "range", None, &range(last as i64, step as i64, 0))
        }
        Find::Half => write_search(reply, "range", None, &range(-1, 1, 2)),
        Find::Counted { step } => write_search(
            reply,
            "keynum",
            None,
            &[("keynumidx", 0), ("firstkey", 1), ("keystep", step as i64)],
        ),
        Find::Unknown => write_search(reply, "unknown", None, &[]),
    }
}

fn write_search(reply: &mut Reply, kind: &str, keyword: Option<&str>, fields: &[(&str, i64)]) {
    reply.map(2);
    ["type", kind, "spec"].iter().for_each(|text| reply.bulk(text));
    reply.map(usize::from(keyword.is_some()) + fields.len());
    keyword.iter().flat_map(|&word| ["keyword", word]).for_each(|text| reply.bulk(text));
    for &(name, value) in fields {
        reply.bulk(name);
        reply.integer(value);
    }
}

/// COMMAND DOCS [command-name ...]
fn command_docs_command(engine: &mut Engine, args: &mut Args) -> CommandResult {
    let rows: Vec<_> = named_rows(engine, args).into_iter().flatten().collect();
    write_docs(&mut engine.cx.reply, &rows);
    Ok(())
}

fn write_docs(reply: &mut Reply, rows: &[&Row]) {
    reply.map(rows.len());
    for row in rows {
        let arguments = syntax::parse(row.syntax);
        reply.bulk(row.name);
        reply
            .map(3 + usize::from(!arguments.is_empty()) + usize::from(!row.subcommands.is_empty()));
        let texts = ["summary", row.summary, "since", row.since, "group", row.group];
        texts.iter().for_each(|text| reply.bulk(text));
        write_arguments(reply, &arguments);
        if !row.subcommands.is_empty() {
            reply.bulk("subcommands");
            write_docs(reply, &row.subcommands.iter().collect::<Vec<_>>());
        }
    }
}

/// Writes the `arguments` field of a `COMMAND DOCS` map. Writes nothing if `arguments` is empty.
fn write_arguments(reply: &mut Reply, arguments: &[Argument]) {
    if arguments.is_empty() {
        return;
    }
    reply.bulk("arguments");
    reply.array(arguments.len());
    for argument in arguments {
        let Argument { name, kind, token, optional, multiple, children } = argument;
        let mut texts = vec![["name", name], ["type", kind]];
        texts.extend(children.is_empty().then_some(["display_text", name]));
        texts.extend(token.map(|token| ["token", token]));
        let has_flags = optional | multiple;
        reply.map(texts.len() + usize::from(has_flags) + usize::from(!children.is_empty()));
        texts.iter().flatten().for_each(|text| reply.bulk(text));
        if has_flags {
            reply.bulk("flags");
            write_names(
                reply,
                optional.then_some("optional").into_iter().chain(multiple.then_some("multiple")),
            );
        }
        write_arguments(reply, children);
    }
}
