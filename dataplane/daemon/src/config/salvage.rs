//! Finds every mistake in a file. serde stops at the first, so that entry is cut out and it runs again.

use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, Error};

use super::{File, hints};

const MOST_MISTAKES: usize = 20;

/// What is left of the file without its mistakes, if that can be told, and a line for each.
pub fn read(text: &str) -> (Option<File>, Vec<String>) {
    let place = |error: &Error| error.span().map_or(0, |span| span.start);
    let mut document = match DeTable::parse(text) {
        Ok(document) => document,
        Err(error) => {
            let (at, message) = (place(&error), error.message());
            let hint = hints::for_syntax(text.lines().nth(line_of(text, at) - 1));
            return (None, vec![describe(text, at, message, hint)]);
        }
    };
    let mut mistakes = misplaced_in_tables(text, &mut document);
    let (mut file, mut is_rule_cut) = (None, false);
    for _ in 0..MOST_MISTAKES {
        let error = match serde::Deserialize::deserialize(Deserializer::from(document.clone())) {
            Ok(rest) => {
                file = Some(rest);
                break;
            }
            Err(error) => error,
        };
        let (at, message) = (place(&error), error.message());
        let path = cut(document.get_mut(), at);
        // Cutting an entry out may be what left its table short.
        if !(is_rule_cut && message.starts_with("missing field")) {
            let hint = hints::for_entry(path.as_deref().unwrap_or_default(), message);
            mistakes.push((at, describe(text, at, message, hint)));
        }
        let Some(path) = path else { break };
        is_rule_cut |= matches!(&path[..], [_, rule, _] if rule == "prefix");
    }
    mistakes.sort();
    (file, mistakes.into_iter().map(|(_, line)| line).collect())
}

/// `[tables]` takes any name, so a setting that strayed there would pass for an interface.
fn misplaced_in_tables(text: &str, document: &mut Spanned<DeTable>) -> Vec<(usize, String)> {
    let mut mistakes = Vec::new();
    let tables = document.get_mut().get_mut("tables");
    if let Some(DeValue::Table(tables)) = tables.map(Spanned::get_mut) {
        for key in Vec::from_iter(tables.keys().cloned()) {
            let (at, name) = (key.span().start, key.get_ref());
            if let Some(home) = hints::home_of(name).filter(|_| name.contains('-')) {
                let message = format!("`{name}` is a setting, and [tables] takes interfaces");
                mistakes.push((at, describe(text, at, &message, Some(home))));
                tables.remove(&key);
            }
        }
    }
    mistakes
}

fn line_of(text: &str, at: usize) -> usize {
    text.bytes().take(at).filter(|&byte| byte == b'\n').count() + 1
}

fn describe(text: &str, at: usize, message: &str, hint: Option<String>) -> String {
    let (line, mut message) = (line_of(text, at), message.replace('\n', "; "));
    if let Some(hint) = hint {
        // One good guess says more than the list of every key.
        let is_unknown_key = message.starts_with("unknown field");
        let list = message.rfind("`, expected").filter(|_| is_unknown_key);
        message.truncate(list.map_or(message.len(), |list| list + 1));
        message = format!("{message}; {hint}");
    }
    format!("line {line}: {message}")
}

/// Removes the innermost entry at a position of the text, and returns the keys that lead to it.
fn cut(table: &mut DeTable, at: usize) -> Option<Vec<String>> {
    let inner = table.iter_mut().find_map(|(key, value)| {
        // A dotted key has the position of the entry that it leads to.
        if key.span().contains(&at) {
            return None;
        }
        let mut path = cut_inside(value.get_mut(), at)?;
        path.insert(0, key.get_ref().to_string());
        Some(path)
    });
    inner.or_else(|| {
        let mut entries = table.iter();
        let (key, _) =
            entries.find(|(key, it)| key.span().contains(&at) || it.span().contains(&at))?;
        let key = key.clone();
        table.remove(&key);
        Some(vec![key.into_inner().into_owned()])
    })
}

fn cut_inside(value: &mut DeValue, at: usize) -> Option<Vec<String>> {
    match value {
        DeValue::Table(table) => cut(table, at),
        DeValue::Array(items) => {
            let inner = items.iter_mut().find_map(|it| cut_inside(it.get_mut(), at));
            inner.or_else(|| {
                let is_it = |item: &Spanned<DeValue>| item.span().contains(&at);
                let is_found = items.iter().any(is_it);
                *items = items.iter().filter(|it| !is_it(it)).cloned().collect();
                is_found.then(Vec::new)
            })
        }
        _ => None,
    }
}
