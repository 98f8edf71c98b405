//! Guesses at what a mistaken line was meant to say.

use toml::de::DeValue;

use super::schema::{Section, choices};

/// A key and its value, or one item of its list, that serde has refused.
pub struct Refused<'a> {
    /// The key is the last.
    pub path: Vec<String>,
    pub value: DeValue<'a>,
    pub is_item: bool,
}

impl Refused<'_> {
    /// What to tell the user, given serde's own message.
    pub fn explain(&self, message: &str) -> String {
        let Some((key, section)) = self.path.split_last() else {
            return message.into();
        };
        let path = section.join(".");
        let hint = match Section::at(&path) {
            Some(section) if section.keys.contains(&key.as_str()) => self.for_value(section, key),
            Some(section) => match for_unknown_key(section, key) {
                // One good guess says more than serde's list of every key.
                Some(hint) => return format!("unknown field `{key}`; {hint}"),
                None => None,
            },
            None if path == "tables" => self.for_interface(key),
            None => None,
        };
        hint.map_or_else(|| message.into(), |hint| format!("{message}; {hint}"))
    }

    /// Whether the key is `prefix` or `member` under `[policy]`, each of which takes a list of tables.
    fn names_entries(&self) -> bool {
        self.path == ["policy", "prefix"] || self.path == ["policy", "member"]
    }

    /// Whether this is one entry of such a list, which is refused only for a key that it lacks.
    pub fn is_entry(&self) -> bool {
        self.is_item && self.names_entries() && matches!(self.value, DeValue::Table(_))
    }

    fn for_value(&self, section: Section, key: &str) -> Option<String> {
        let choices = choices(key);
        let given = match &self.value {
            DeValue::Table(_) if !self.is_item && self.names_entries() => {
                return Some(format!("did you mean [[policy.{key}]], with two brackets?"));
            }
            DeValue::String(given) if key == "gateway" && given.contains('/') => {
                return Some("leave the prefix length out".into());
            }
            DeValue::Integer(_) if key == "name" => return Some("put it in quotes".into()),
            DeValue::Boolean(_) if key == "handover" => {
                return Some("write \"all\", \"tcp\" or \"off\"".into());
            }
            DeValue::String(given) if !self.is_item && section.accepts(key, "[]") => {
                return Some(format!("write a list, as in [{given:?}]"));
            }
            DeValue::String(given) if is_literal(given) && section.accepts(key, given) => {
                return Some(UNQUOTE.into());
            }
            DeValue::String(given) => given,
            DeValue::Array(items) => {
                let mut words = items.iter().filter_map(|it| it.get_ref().as_str());
                words.find(|&word| choices.iter().all(|it| it != word))?
            }
            _ => return None,
        };
        let guess = closest(given, choices.iter().map(String::as_str))?;
        Some(format!("did you mean \"{guess}\"?"))
    }

    fn for_interface(&self, name: &str) -> Option<String> {
        match &self.value {
            DeValue::Table(_) => {
                Some("put a name with a dot in quotes, as in \"eth1.20\" = 11".into())
            }
            DeValue::String(given) if is_literal(given) => home_of(name).or(Some(UNQUOTE.into())),
            _ => home_of(name),
        }
    }
}

const UNQUOTE: &str = "leave the quotes out";

fn is_literal(text: &str) -> bool {
    text.parse::<f64>().is_ok() || text.parse::<bool>().is_ok()
}

fn for_unknown_key(section: Section, key: &str) -> Option<String> {
    // The words of `nexthop drain`.
    match (section.header, key) {
        ("[[policy.member]]", "via" | "address") => return Some("did you mean `gateway`?".into()),
        ("[[policy.member]]", "dev") => return Some("did you mean `interface`?".into()),
        _ => {}
    }
    let here = closest(key, section.keys.iter().copied());
    let guess = here.map(|it| format!("did you mean `{it}`?"));
    if here.is_some_and(|it| it == plain(key)) {
        return guess;
    }
    let elsewhere = || {
        let keys = Section::all().into_iter().flat_map(|it| it.keys);
        home_of(closest(key, keys.copied())?)
    };
    home_of(&plain(key)).or(guess).or_else(elsewhere)
}

/// Says where a key belongs, if anywhere.
pub fn home_of(key: &str) -> Option<String> {
    let mut sections = Section::all().into_iter();
    Some(match sections.find(|it| it.keys.contains(&key))?.header {
        "" => format!("did you mean `{key}` above the first section?"),
        header => format!("did you mean `{key}` under {header}?"),
    })
}

/// For what word processors and web pages put in a line.
pub fn for_syntax(line: Option<&str>) -> Option<String> {
    let code = line?.split('#').next()?;
    if code.starts_with("```") {
        return Some("remove the lines of Markdown".into());
    }
    let odd = code.chars().find(|letter| !letter.is_ascii())?;
    let plain = match odd {
        '\u{2018}'..='\u{201f}' | '«' | '»' => "a straight quote",
        '\u{2010}'..='\u{2015}' | '\u{2212}' => "a hyphen",
        _ if odd.is_whitespace() => "a plain space",
        _ => "ASCII",
    };
    Some(format!(
        "write {plain} in place of U+{:04X}",
        u32::from(odd)
    ))
}

fn plain(word: &str) -> String {
    word.trim().to_lowercase().replace(['_', ' '], "-")
}

fn closest<'a>(given: &str, choices: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    const LONGEST: usize = 64;
    let given = Some(plain(given)).filter(|it| it.len() <= LONGEST)?;
    let scored = choices.map(|choice| (strsim::osa_distance(&given, choice), choice));
    let near = scored.filter(|&(distance, choice)| {
        distance <= (choice.len() / 3).max(1) || (given.len() > 3 && choice.contains(&given))
    });
    near.min_by_key(|&(distance, _)| distance).map(|it| it.1)
}
