//! Guesses at what a mistaken line was meant to say.

use std::sync::LazyLock;

use super::File;

struct Section {
    path: &'static str,
    place: String,
    keys: Vec<String>,
}

/// serde lists a section's keys when it meets an unknown one, so they are written down only once.
static SECTIONS: LazyLock<[Section; 6]> = LazyLock::new(|| {
    [
        "",
        "[fpm]",
        "[icmp]",
        "[limits]",
        "[policy]",
        "[[policy.prefix]]",
    ]
    .map(|header| {
        let refusal = toml::from_str::<File>(&format!("{header}\n_ = 0")).err();
        let message = refusal.as_ref().map_or("", toml::de::Error::message);
        Section {
            path: header.trim_matches(['[', ']']),
            place: match header {
                "" => "above the first section".into(),
                _ => format!("under {header}"),
            },
            keys: choices(message).map(Into::into).collect(),
        }
    })
});

/// The starts of the messages that quote a value, and then list the right ones.
const WRONG_CHOICE: [&str; 4] = [
    "unknown variant",
    "invalid value: string",
    "invalid XDP mode",
    "this CPU has no",
];

/// `path` leads to the entry that `message` is about.
pub fn for_entry(path: &[String], message: &str) -> Option<String> {
    let (key, section) = path.split_last()?;
    let section = section.join(".");
    if let Some(rest) = message.strip_prefix("invalid type: string \"") {
        let given = rest.split('"').next()?;
        if message.ends_with("expected a sequence") {
            return Some(format!("write a list, as in [\"{given}\"]"));
        }
        let is_literal = given.parse::<f64>().is_ok() || given.parse::<bool>().is_ok();
        if is_literal && (section != "tables" || home_of(key).is_none()) {
            return Some("leave the quotes out".into());
        }
    }
    if WRONG_CHOICE.iter().any(|start| message.starts_with(start)) {
        let given = message.split(['`', '\'', '"']).nth(1)?;
        return closest(given, choices(message)).map(|it| format!("did you mean \"{it}\"?"));
    }
    if section == "tables" && message.starts_with("invalid type: map") {
        return Some("put a name with a dot in quotes, as in \"eth1.20\" = 11".into());
    }
    if message.starts_with("invalid type: map, expected a sequence") && key == "prefix" {
        return Some("did you mean [[policy.prefix]], with two brackets?".into());
    }
    if section == "tables" {
        return home_of(key);
    }
    if !message.starts_with("unknown field") {
        return None;
    }
    let here = closest(key, choices(message));
    let guess = here.map(|it| format!("did you mean `{it}`?"));
    if here.is_some_and(|it| it == plain(key)) {
        return guess;
    }
    let elsewhere = || {
        let others = SECTIONS.iter().filter(|it| it.path != section);
        let keys = others.flat_map(|it| it.keys.iter().map(String::as_str));
        home_of(closest(key, keys)?)
    };
    home_of(&plain(key)).or(guess).or_else(elsewhere)
}

/// Says where a key belongs, if anywhere.
pub fn home_of(key: &str) -> Option<String> {
    let home = SECTIONS
        .iter()
        .find(|it| it.keys.iter().any(|it| it == key))?;
    Some(format!("did you mean `{key}` {}?", home.place))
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

/// The words that a message offers in place of the one that it refuses.
fn choices(message: &str) -> impl Iterator<Item = &str> {
    const FILLERS: [&str; 7] = ["", "a", "list", "of", "one", "or", "some"];
    let mut lists = [", expected ", "; write ", "; use "].into_iter();
    let list = lists.find_map(|start| Some(message.rsplit_once(start)?.1));
    let words = list.unwrap_or_default().split([' ', ',', '`', '"']);
    words.filter(|word| !FILLERS.contains(word))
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

#[cfg(test)]
mod tests {
    use super::*;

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
            ("\nxdp-mode = \"nativ\"", "\"native\"?"),
            ("\nsimd = \"portabel\"", "\"portable\"?"),
        ] {
            let error = File::parse(text.as_bytes()).err().expect(text).to_string();
            let has_guess = error.contains(&format!("did you mean {guess}"));
            assert!(has_guess && error.starts_with("line 2: "), "{error}");
            assert_eq!(error.matches("line ").count(), 1, "{error}");
        }
    }
}
