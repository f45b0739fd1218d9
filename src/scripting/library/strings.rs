//! Replacements for the `string` functions whose Lua versions can overflow the C stack or run for a
//! long time without being interruptible.

use super::pattern::{Capture, Matcher};
use crate::scripting::lua::{Lua, Outcome, Raise, Value};

/// The start and end offsets of a match in the subject.
type Span = (usize, usize);

pub fn install(lua: &mut Lua) {
    lua.set_functions(&[
        ("find", find),
        ("match", match_),
        ("gmatch", gmatch),
        ("gfind", gmatch),
        ("gsub", gsub),
        ("rep", rep),
    ]);
}

/// string.rep(text, count)
fn rep(lua: &mut Lua) -> Outcome<usize> {
    let text = lua.string_argument(1)?;
    let count = usize::try_from(lua.integer_argument(2)?).unwrap_or(0);
    lua.runtime().check_len(text.len().saturating_mul(count))?;
    lua.runtime().spend(text.len() * count)?;
    lua.give(Value::String(&text.repeat(count)))
}

/// Reads the arguments of `find` and `match`: the subject, the pattern, and the start position,
/// which is converted to a zero-based offset.
fn search_arguments<'a>(lua: &mut Lua<'a>) -> Outcome<(&'a [u8], &'a [u8], usize)> {
    let (subject, pattern) = (lua.string_argument(1)?, lua.string_argument(2)?);
    let len = subject.len() as i64;
    let offset = match lua.optional_integer(3, 1)? {
        from_end @ ..0 => len + from_end,
        position => position - 1,
    };
    Ok((subject, pattern, offset.clamp(0, len) as usize))
}

/// string.find(subject, pattern [, start [, plain]])
fn find(lua: &mut Lua) -> Outcome<usize> {
    let (subject, pattern, from) = search_arguments(lua)?;
    let mut matcher = Matcher::new(subject, pattern, lua.runtime());
    let is_special = |byte| b"^$*+?.([%-".contains(byte);
    let found = if lua.is_true(4) || !pattern.iter().take_while(|&&byte| byte != 0).any(is_special)
    {
        memchr::memmem::find(&subject[from..], pattern)
            .map(|offset| (from + offset, from + offset + pattern.len()))
    } else {
        let is_anchored = matcher.take_anchor();
        matcher.search(from, is_anchored)?
    };
    let Some((start, end)) = found else { return lua.give(Value::Nil) };
    lua.push_number(start as f64 + 1.0);
    lua.push_number(end as f64);
    Ok(2 + if matcher.captures.is_empty() {
        0
    } else {
        push_captures(lua, &matcher, (start, end))?
    })
}

/// string.match(subject, pattern [, start])
fn match_(lua: &mut Lua) -> Outcome<usize> {
    let (subject, pattern, from) = search_arguments(lua)?;
    let mut matcher = Matcher::new(subject, pattern, lua.runtime());
    let is_anchored = matcher.take_anchor();
    match matcher.search(from, is_anchored)? {
        Some(span) => push_captures(lua, &matcher, span),
        None => lua.give(Value::Nil),
    }
}

/// string.gmatch(subject, pattern)
fn gmatch(lua: &mut Lua) -> Outcome<usize> {
    lua.string_argument(1)?;
    lua.string_argument(2)?;
    lua.push_copy(1);
    lua.push_copy(2);
    lua.push_number(0);
    lua.push_function(next_match, 3);
    Ok(1)
}

/// The iterator that `gmatch` returns. Its upvalues are the subject, the pattern, and the offset at
/// which the next search starts.
fn next_match(lua: &mut Lua) -> Outcome<usize> {
    lua.truncate(0);
    (1..=3).for_each(|number| lua.push_upvalue(number));
    let mut matcher = Matcher::new(lua.string_argument(1)?, lua.string_argument(2)?, lua.runtime());
    let Some((start, end)) = matcher.search(lua.integer_argument(3)? as usize, false)? else {
        return Ok(0);
    };
    lua.push_number(end.max(start + 1) as f64);
    lua.set_upvalue(3);
    push_captures(lua, &matcher, (start, end))
}

/// string.gsub(subject, pattern, replacement [, most])
fn gsub(lua: &mut Lua) -> Outcome<usize> {
    let subject = lua.string_argument(1)?;
    let mut matcher = Matcher::new(subject, lua.string_argument(2)?, lua.runtime());
    let most = lua.optional_integer(4, i64::MAX)?;
    let template = lua.pinned_text(3);
    if template.is_none() && !matches!(lua.value(3), Value::Table | Value::Function) {
        return Err(Raise::argument(3, "string/function/table expected"));
    }
    let is_anchored = matcher.take_anchor();
    let most = if is_anchored { most.min(1) } else { most };
    let (mut output, mut copied, mut from, mut count) = (Vec::new(), 0, 0, 0);
    while count < most
        && let Some((start, end)) = matcher.search(from, is_anchored)?
    {
        output.extend_from_slice(&subject[copied..start]);
        match template {
            Some(template) => expand(lua, template, &matcher, (start, end), &mut output)?,
            None => look_up(lua, &matcher, (start, end), &mut output)?,
        }
        lua.runtime().check_len(output.len())?;
        lua.runtime().spend(1 + template.map_or(0, <[u8]>::len))?;
        (copied, from, count) = (end, end.max(start + 1), count + 1);
    }
    output.extend_from_slice(&subject[copied..]);
    lua.push_string(output);
    lua.push_number(count as f64);
    Ok(2)
}

fn expand(
    lua: &Lua,
    mut template: &[u8],
    matcher: &Matcher,
    span: Span,
    output: &mut Vec<u8>,
) -> Outcome {
    while let Some(mark) = memchr::memchr(b'%', template) {
        output.extend_from_slice(&template[..mark]);
        match template.get(mark + 1).copied().unwrap_or(0) {
            b'0' => output.extend_from_slice(&matcher.subject[span.0..span.1]),
            digit @ b'1'..=b'9' => match capture(matcher, usize::from(digit - b'1'), span)? {
                Value::String(text) => output.extend_from_slice(text),
                Value::Number(position) => {
                    output.extend_from_slice(position.to_string().as_bytes())
                }
                _ => {}
            },
            literal => output.push(literal),
        }
        lua.runtime().check_len(output.len())?;
        template = template.get(mark + 2..).unwrap_or_default();
    }
    output.extend_from_slice(template);
    Ok(())
}

/// Appends the replacement for one `gsub` match to `output`, when the third argument is a table to
/// index or a function to call. A nil or false result keeps the matched text.
fn look_up(lua: &mut Lua, matcher: &Matcher, span: Span, output: &mut Vec<u8>) -> Outcome {
    if lua.is_table(3) {
        lua.push(capture(matcher, 0, span)?);
        lua.holding(output.len(), |lua| lua.get_with_metamethods(3))?;
    } else {
        lua.push_copy(3);
        let count = push_captures(lua, matcher, span)?;
        lua.holding(output.len(), |lua| lua.call(count as i32, Some(1)))?;
    }
    let replacement =
        if lua.is_true(-1) { lua.text(-1) } else { Some(&matcher.subject[span.0..span.1]) };
    let invalid = || Raise::message(format!("invalid replacement value (a {})", lua.type_name(-1)));
    output.extend_from_slice(replacement.ok_or_else(invalid)?);
    lua.pop(1);
    Ok(())
}

/// Returns the capture with this zero-based index. If the pattern has no captures, index 0 is the
/// whole match.
fn capture<'a>(matcher: &Matcher<'a>, index: usize, span: Span) -> Outcome<Value<'a>> {
    match matcher.captures.get(index) {
        Some(&Capture::Text { start, end }) => Ok(Value::String(&matcher.subject[start..end])),
        Some(&Capture::Position(offset)) => Ok(Value::Number(offset as f64 + 1.0)),
        Some(Capture::Open { .. }) => Err(Raise::message("unfinished capture")),
        None if index == 0 => Ok(Value::String(&matcher.subject[span.0..span.1])),
        None => Err(Raise::message("invalid capture index")),
    }
}

fn push_captures(lua: &Lua, matcher: &Matcher, span: Span) -> Outcome<usize> {
    let count = matcher.captures.len().max(1);
    if !lua.reserve(count) {
        return Err(Raise::message("stack overflow (too many captures)"));
    }
    for index in 0..count {
        lua.push(capture(matcher, index, span)?);
        lua.check_memory()?;
    }
    Ok(count)
}
