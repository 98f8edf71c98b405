//! Text for the view.

use holdfast_service::text::escape;
use ratatui::text::Span;

/// Names come from outside, so their control characters are escaped.
pub fn plain(text: impl AsRef<str>) -> Span<'static> {
    Span::raw(escape(text.as_ref()).into_owned())
}

/// In at most five columns, such as `12.3k`.
pub fn short(mut number: f64) -> String {
    let mut units = ["", "k", "M", "G", "T", "P", "E"].into_iter();
    let mut unit = units.next();
    while number >= 999.5 {
        (number, unit) = (number / 1000.0, units.next());
    }
    let unit = unit.unwrap_or_default();
    let decimals = usize::from(!unit.is_empty() && number < 99.95);
    format!("{number:.decimals$}{unit}")
}
