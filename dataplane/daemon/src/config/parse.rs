//! Reads the file and finds every mistake in it. serde stops at the first, so that entry is cut
//! out and it runs again.

use anyhow::{Result, anyhow};
use encoding_rs::{UTF_8, UTF_16BE, UTF_16LE};
use toml::Spanned;
use toml::de::{DeTable, DeValue, Deserializer, Error};

use super::file::File;
use super::hints::{self, Refused};

const MOST_MISTAKES: usize = 20;

pub fn parse(bytes: &[u8]) -> Result<File> {
    without_mistakes(parse_leniently(bytes))
}

pub fn without_mistakes<T>((read, mistakes): (Option<T>, Vec<String>)) -> Result<T> {
    let read = read.filter(|_| mistakes.is_empty());
    read.ok_or_else(|| anyhow!(mistakes.join("; ")))
}

/// The file without its mistakes, unless they are too grave, and a line for each.
pub fn parse_leniently(bytes: &[u8]) -> (Option<File>, Vec<String>) {
    let (file, mut mistakes) = read(&decode(bytes));
    mistakes.extend(file.iter().flat_map(|file| file.policy.mistakes()));
    (file, mistakes)
}

/// Reads text as editors save it. Bytes of a legacy code page are harmless in a comment.
fn decode(bytes: &[u8]) -> String {
    // A byte order mark overrides this guess, which rests on the first character being ASCII.
    let guess = match bytes {
        [0, _, ..] => UTF_16BE,
        [_, 0, ..] => UTF_16LE,
        _ => UTF_8,
    };
    let text = guess.decode(bytes).0;
    let text = text.trim_end_matches('\x1a');
    let text = text.replace("\r\n", "\n").replace('\r', "\n");
    text.split_inclusive('\n').map(with_plain_spaces).collect()
}

/// Text from a web page has no-break spaces. Those in a string may be meant.
fn with_plain_spaces(line: &str) -> String {
    let (unquoted, rest) = line.split_at(line.find(['"', '\'']).unwrap_or(line.len()));
    unquoted.replace('\u{a0}', " ") + rest
}

fn read(text: &str) -> (Option<File>, Vec<String>) {
    let offset = |error: &Error| error.span().map_or(0, |span| span.start);
    let mut document = match DeTable::parse(text) {
        Ok(document) => document,
        Err(error) => {
            let (at, message) = (offset(&error), error.message());
            let hint = hints::for_syntax(text.lines().nth(line_of(text, at) - 1));
            let hint = hint.map(|it| format!("; {it}")).unwrap_or_default();
            return (None, vec![describe(text, at, &format!("{message}{hint}"))]);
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
        let (at, message) = (offset(&error), error.message());
        let Some(refused) = cut(document.get_mut(), at) else {
            mistakes.push((at, describe(text, at, message)));
            break;
        };
        // An entry whose required key was cut out has been reported already.
        if !(is_rule_cut && refused.is_entry()) {
            mistakes.push((at, describe(text, at, &refused.explain(message))));
        }
        is_rule_cut = refused.path.len() == 3;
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
                let message =
                    format!("`{name}` is a setting, and [tables] takes interfaces; {home}");
                mistakes.push((at, describe(text, at, &message)));
                tables.remove(&key);
            }
        }
    }
    mistakes
}

fn line_of(text: &str, at: usize) -> usize {
    text.bytes().take(at).filter(|&byte| byte == b'\n').count() + 1
}

fn describe(text: &str, at: usize, message: &str) -> String {
    format!(
        "line {}: {}",
        line_of(text, at),
        message.replace('\n', "; ")
    )
}

/// Removes the innermost entry at a position of the text.
fn cut<'a>(table: &mut DeTable<'a>, at: usize) -> Option<Refused<'a>> {
    let inner = table.iter_mut().find_map(|(key, value)| {
        // A dotted key has the position of the entry that it leads to.
        if key.span().contains(&at) {
            return None;
        }
        let mut refused = cut_inside(value.get_mut(), at)?;
        refused.path.insert(0, key.get_ref().to_string());
        Some(refused)
    });
    inner.or_else(|| {
        let mut entries = table.iter();
        let (key, _) =
            entries.find(|(key, it)| key.span().contains(&at) || it.span().contains(&at))?;
        let key = key.clone();
        Some(Refused {
            value: table.remove(&key)?.into_inner(),
            path: vec![key.into_inner().into_owned()],
            is_item: false,
        })
    })
}

fn cut_inside<'a>(value: &mut DeValue<'a>, at: usize) -> Option<Refused<'a>> {
    match value {
        DeValue::Table(table) => cut(table, at),
        DeValue::Array(items) => {
            let inner = items.iter_mut().find_map(|it| cut_inside(it.get_mut(), at));
            inner.or_else(|| {
                let is_it = |item: &&Spanned<DeValue>| item.span().contains(&at);
                let value = items.iter().find(is_it)?.get_ref().clone();
                *items = items.iter().filter(|it| !is_it(it)).cloned().collect();
                Some(Refused {
                    path: Vec::new(),
                    value,
                    is_item: true,
                })
            })
        }
        _ => None,
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use holdfast_fib::{Handover, HashFields, Mode};

    use super::*;

    const SAMPLE: &str = "# caf\u{e9}\n[policy]\nidle-timer = 1.5\nhash-fields = \"l3\"\n\
        [[policy.prefix]]\nprefix = \"203.0.113.0/24\"\nmode = \"mpath\"\nhash-fields = [\"src\"]\n";

    #[test]
    fn a_file_means_the_same_however_it_was_saved() {
        let utf16 = SAMPLE.encode_utf16().flat_map(u16::to_le_bytes);
        for bytes in [
            SAMPLE.as_bytes().to_vec(),
            SAMPLE.replace(' ', "\u{a0}").into_bytes(),
            format!("\u{feff}{}", SAMPLE.replace('\n', "\r\n")).into_bytes(),
            SAMPLE.chars().map(|letter| letter as u8).collect(),
            [0xff, 0xfe].into_iter().chain(utf16).collect(),
        ] {
            let policy = parse(&bytes).unwrap().policy.to_policy(0);
            assert_eq!(policy.global.idle_timer, Some(Duration::from_millis(1500)));
            assert_eq!(policy.global.hash_fields, Some(HashFields::LAYER_3));
            let [(prefix, rule)] = &policy.prefixes[..] else {
                panic!("{policy:?}");
            };
            assert_eq!(prefix.to_string(), "203.0.113.0/24");
            assert_eq!(rule.mode, Some(Mode::Mpath));
            assert_eq!(rule.hash_fields, Some(HashFields::SOURCE));
        }
    }

    #[test]
    fn an_error_is_one_line_that_names_the_cause() {
        for (text, expected) in [
            ("[policy]\nbukets = 3", "line 2: unknown field `bukets`"),
            (
                "[policy]\nbuckets = 0",
                "line 2: expected 1 to 65535 buckets",
            ),
            (
                "[policy]\n\nidle-timer = -1",
                "line 3: expected a number of seconds",
            ),
            (
                "[policy]\nhash-fields = [\"mac\"]",
                "line 2: invalid value: string \"mac\"",
            ),
            ("ports = [\n\"tap:x\"]", "line 2: invalid port"),
            ("ports = \"eth0\"", "write a list"),
            ("max-mtu = \"9000\"", "leave the quotes out"),
            (
                "[[policy.prefix]]\nprefix = \"::/0\"\nbuckets = \"8\"",
                "leave the quotes out",
            ),
            ("[tables]\neth1 = \"8\"", "leave the quotes out"),
            ("[tables]\neth1.20 = 8", "put a name with a dot in quotes"),
            ("workers = \u{201c}1\u{201d}", "straight quote"),
            ("```toml", "Markdown"),
            (
                "simd = 1\n[[policy.prefix]]",
                "line 2: missing field `prefix`",
            ),
            (
                "[[policy.prefix]]\nprefix = \"192.0.2.1/24\"",
                "write 192.0.2.0/24",
            ),
        ] {
            let error = parse(text.as_bytes()).err().expect(text).to_string();
            assert!(error.contains(expected) && !error.contains('\n'), "{error}");
        }
    }

    #[test]
    fn the_keys_of_handover_reach_the_policy() {
        let text = "[limits]\npins = 64\n[policy]\nmode = 'consistent'\nhash-seed = 7\n\
            [[policy.prefix]]\nprefix = '::/0'\nhandover = 'tcp'\ndrain-timer = 30\n\
            [[policy.member]]\ngateway = '::ffff:192.0.2.2'\ninterface = 'eth1'\nname = 'web1'";
        let file = parse(text.as_bytes()).unwrap();
        let policy = file.policy.to_policy(0);
        assert_eq!(file.limits.pins.map(|it| it.0), Some(64));
        assert_eq!(policy.global.mode, Some(Mode::Consistent));
        let (rule, member) = (&policy.prefixes[0].1, &policy.members[0]);
        assert_eq!(rule.handover, Some(Handover::Tcp));
        assert_eq!(rule.drain_timer, Some(Duration::from_secs(30)));
        assert_eq!(member.gateway.to_string(), "192.0.2.2");
        assert_eq!(
            (member.interface.as_deref(), &*member.name),
            (Some("eth1"), "web1")
        );
    }

    #[test]
    fn a_mistake_about_handover_is_one_line_with_its_remedy() {
        let member = |keys: &str| format!("[[policy.member]]\n{}\n", keys.replace(", ", "\n"));
        let web = member("gateway = '::1', name = 'web'");
        for (text, expected) in [
            (
                member("gatway = '::1', name = 'a'"),
                "did you mean `gateway`?",
            ),
            (member("via = '::1', name = 'a'"), "did you mean `gateway`?"),
            (web.clone() + "dev = 'eth1'", "did you mean `interface`?"),
            (
                member("gateway = '::1/128', name = 'a'"),
                "leave the prefix length out",
            ),
            (member("gateway = '::1', name = 1"), "put it in quotes"),
            (member("gateway = '::1'"), "line 1: missing field `name`"),
            (member("gateway = '::1', name = ' '"), "empty name"),
            (web.repeat(2), "listed twice"),
            (
                web.replace("[[", "[").replace("]]", "]"),
                "[[policy.member]], with two brackets",
            ),
            (
                web.clone() + "handover = 'all'",
                "`handover` under [policy]",
            ),
            (
                "[policy]\nhandover = true".into(),
                "write \"all\", \"tcp\" or \"off\"",
            ),
            ("[policy]\nhandover = 'TCP'".into(), "did you mean \"tcp\"?"),
            ("[policy]\nmode = 'consistent'".into(), "has no hash-seed"),
            (
                "[policy]\nmode = 'mpath'\ndrain-timer = 5".into(),
                "choose another mode",
            ),
            ("[policy]\npins = 5".into(), "`pins` under [limits]"),
            ("[limits]\npins = 0".into(), "expected 2 to"),
        ] {
            let (_, mistakes) = parse_leniently(text.as_bytes());
            let is_right = matches!(&mistakes[..], [only] if only.contains(expected));
            assert!(is_right, "{text}: {mistakes:?}");
        }
    }

    #[test]
    fn a_bad_prefix_is_one_mistake() {
        let (file, mistakes) = parse_leniently(b"[[policy.prefix]]\nprefix = \"x\"");
        assert!(file.is_some() && mistakes.len() == 1, "{mistakes:?}");
    }

    #[test]
    fn a_near_miss_gets_its_line_and_a_guess() {
        for (text, guess) in [
            ("[policy]\nbukets = 3", "`buckets`?"),
            ("[policy]\nidle_timer = 3", "`idle-timer`?"),
            ("[policy]\nseed = 3", "`hash-seed`?"),
            ("\n[polcy]", "`policy`?"),
            ("\npolcy.buckets = 3", "`policy`?"),
            ("\nbuckets = 3", "`buckets` under [policy]?"),
            ("\nsweep_quite = 3", "`sweep-quiet` under [fpm]?"),
            ("[fpm]\nports = []", "`ports` above the first section?"),
            ("[tables]\nmax-mtu = 9000", "`max-mtu` above the first"),
            ("[tables]\nworkers = \"1\"", "`workers` above the first"),
            ("\n[policy.prefix]", "[[policy.prefix]]"),
            ("[[policy.prefix]]\nprefx = \"::/0\"", "`prefix`?"),
            ("[policy]\nmode = \"resilent\"", "\"resilient\"?"),
            ("[policy]\nhash-fields = [\"src\", \"dts\"]", "\"dst\"?"),
            ("\nwhile-down = \"Drop\"", "\"drop\"?"),
            ("[fpm]\ntimer-unit = \"FRR\"", "\"frr\"?"),
            ("[fpm]\ninline-weights = \"legasy\"", "\"legacy\"?"),
            ("\nxdp-mode = \"nativ\"", "\"native\"?"),
            ("\nsimd = \"portabel\"", "\"portable\"?"),
        ] {
            let error = parse(text.as_bytes()).err().expect(text).to_string();
            let has_guess = error.contains(&format!("did you mean {guess}"));
            assert!(has_guess && error.starts_with("line 2: "), "{error}");
            assert_eq!(error.matches("line ").count(), 1, "{error}");
        }
    }
}
