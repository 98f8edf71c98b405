//! One item of output, described once for both text and JSON.

use std::fmt::{Display, Write};
use std::time::Duration;

use serde::Serialize;
use serde_json::{Map, Value, json};

/// What can be printed in both forms.
pub trait Field: Display + Serialize {}

impl<T: Display + Serialize> Field for T {}

/// Only the form that will be printed is built. In text every field ends in a space, as in `ip`.
#[derive(Debug)]
pub enum Record {
    Text(String),
    Json(Map<String, Value>),
}

impl Record {
    pub fn new(json: bool) -> Self {
        match json {
            true => Self::Json(Map::new()),
            false => Self::Text(String::new()),
        }
    }

    /// Adds to the text form alone, exactly as given.
    pub fn text(&mut self, text: impl Display) {
        if let Self::Text(line) = self {
            let _ = write!(line, "{text}");
        }
    }

    /// Adds to the JSON form alone.
    pub fn json(&mut self, key: &str, value: impl Serialize) {
        if let Self::Json(object) = self {
            object.insert(key.into(), json!(value));
        }
    }

    /// `label value` in text, and `"key": value` in JSON.
    pub fn labelled(&mut self, label: &str, key: &str, value: impl Field) {
        self.text(format_args!("{label} {value} "));
        self.json(key, value);
    }

    /// A field whose label is its key.
    pub fn field(&mut self, key: &str, value: impl Field) {
        self.labelled(key, key, value);
    }

    /// A field that is left out if it has no value.
    pub fn optional(&mut self, key: &str, value: Option<impl Field>) {
        self.optional_labelled(key, key, value);
    }

    pub fn optional_labelled(&mut self, label: &str, key: &str, value: Option<impl Field>) {
        if let Some(value) = value {
            self.labelled(label, key, value);
        }
    }

    /// If it is set, a word in text, and `true` in JSON.
    pub fn flag(&mut self, key: &str, is_set: bool) {
        if is_set {
            self.text(format_args!("{key} "));
            self.json(key, true);
        }
    }

    /// A field with no label in text.
    pub fn bare(&mut self, key: &str, value: impl Field) {
        self.text(format_args!("{value} "));
        self.json(key, value);
    }

    /// A word in text, and a key whose value is null in JSON.
    pub fn marker(&mut self, key: &str) {
        self.text(format_args!("{key} "));
        self.json(key, Value::Null);
    }

    /// Words in text, and an array in JSON even if there are none.
    pub fn words(&mut self, key: &str, words: &[&str]) {
        for word in words {
            self.text(format_args!("{word} "));
        }
        self.json(key, words);
    }

    /// A time, to the hundredth that Linux keeps, with no fraction if it is whole.
    pub fn seconds(&mut self, key: &str, seconds: f64) {
        let rounded = (seconds * 100.0).round() / 100.0;
        match rounded.fract() == 0.0 {
            true => self.field(key, rounded as u64),
            false => self.field(key, rounded),
        }
    }

    /// Takes the time since 1970. The text is in UTC.
    pub fn time_of_day(&mut self, time: Duration) {
        let (seconds, micros) = (time.as_secs() % 86_400, time.subsec_micros());
        let (hour, minute, second) = (seconds / 3600, seconds / 60 % 60, seconds % 60);
        self.text(format_args!(
            "{hour:02}:{minute:02}:{second:02}.{micros:06} "
        ));
        self.json("time", time.as_secs_f64());
    }

    /// An object in JSON. In text its fields follow in line.
    pub fn nested(&mut self, key: &str, fill: impl FnOnce(&mut Self)) {
        match self {
            Self::Text(_) => fill(self),
            Self::Json(object) => _ = object.insert(key.into(), Self::object(fill)),
        }
    }

    /// An array of objects in JSON. In text their fields follow in line.
    pub fn list<T>(&mut self, key: &str, items: &[T], fill: impl Fn(&mut Self, &T)) {
        match self {
            Self::Text(_) => items.iter().for_each(|item| fill(self, item)),
            Self::Json(object) => {
                let objects = items.iter().map(|item| Self::object(|new| fill(new, item)));
                object.insert(key.into(), objects.collect());
            }
        }
    }

    pub fn is_json(&self) -> bool {
        matches!(self, Self::Json(_))
    }

    pub fn object(fill: impl FnOnce(&mut Self)) -> Value {
        let mut record = Self::new(true);
        fill(&mut record);
        match record {
            Self::Json(object) => object.into(),
            Self::Text(text) => text.into(),
        }
    }
}
