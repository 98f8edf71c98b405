//! What vtysh means by a line. It has checked the grammar, but passes abbreviations on as typed.
//!
//! A command for several daemons goes to zebra first, and to no other if zebra refuses it.

use holdfast_rib_shell::Command;

pub enum Line<'a> {
    /// About the terminal, which vtysh looks after.
    Irrelevant,
    /// How watchfrr asks for a sign of life.
    Echo(&'a str),
    RunningConfig,
    Save,
    /// A `show` or a `clear`.
    Query,
    StartOfFile,
    EndOfFile,
    Edit(&'a str),
}

const OF_THE_TERMINAL: [&str; 5] = [
    "disable",
    "exec-timeout",
    "access-class",
    "ipv6 access-class",
    "login",
];

const SHARED_QUERIES: [&str; 17] = [
    "show ip access-list",
    "show ipv6 access-list",
    "show mac access-list",
    "show ip prefix-list",
    "show ipv6 prefix-list",
    "show route-map-unused",
    "show debugging",
    "show logging",
    "show memory",
    "show modules",
    "show thread",
    "show event",
    "show work-queues",
    "clear ip prefix-list",
    "clear ipv6 prefix-list",
    "clear route-map",
    "clear thread",
];

fn without<'a>(word: &str, line: &'a str) -> &'a str {
    let first = line.split_once(char::is_whitespace);
    first.filter(|it| it.0 == word).map_or(line, |it| it.1)
}

fn abbreviates(line: &str, phrase: &str) -> bool {
    let mut typed = without("do", line).split_whitespace();
    let mut keywords = phrase.split(' ');
    keywords.all(|keyword| typed.next().is_some_and(|word| keyword.starts_with(word)))
}

impl<'a> Line<'a> {
    pub fn classify(line: &'a str) -> Self {
        let is = |phrase| abbreviates(line, phrase);
        let setting = without("no", line);
        match line {
            "XFRR_start_configuration" => Self::StartOfFile,
            "XFRR_end_configuration" => Self::EndOfFile,
            _ if is("write terminal") => Self::RunningConfig,
            _ if is("write") => Self::Save,
            _ if is("configure") => Self::Edit("end"),
            _ if is("quit") => Self::Edit("exit"),
            _ if line.starts_with("echo ") => Self::Echo(without("echo", line)),
            _ if OF_THE_TERMINAL.iter().any(|it| setting.starts_with(it)) => Self::Irrelevant,
            _ if matches!(line, "en" | "ena" | "enab" | "enabl") => Self::Irrelevant,
            _ => match Command::parse(line) {
                Ok(Command::Configure(_)) => Self::Edit(without("do", line)),
                _ => Self::Query,
            },
        }
    }
}

/// The other daemons must get to answer these, whatever the RIB makes of them.
pub fn is_for_others_too(query: &str) -> bool {
    SHARED_QUERIES.iter().any(|it| abbreviates(query, it))
}

/// Whether a line of the running configuration belongs in the one that vtysh puts together. That
/// has one end, and the other daemons may have been started with another profile.
pub fn is_merged(line: &str) -> bool {
    !matches!(line, "end\n" | "frr defaults traditional\n")
}
