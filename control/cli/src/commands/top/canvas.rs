//! Lines of styled text, and the terminal that shows them.

use std::io::{self, Write};

use crossterm::style::{PrintStyledContent, StyledContent, Stylize};
use crossterm::terminal::{self, Clear, ClearType};
use crossterm::{cursor, execute, queue};
use holdfast_service::text::escape;

pub type Span = StyledContent<String>;
pub type Line = Vec<Span>;

pub fn plain(text: impl Into<String>) -> Span {
    text.into().stylize()
}

pub fn width_of(line: &[Span]) -> usize {
    line.iter().map(|span| span.content().chars().count()).sum()
}

/// Cuts or pads a line, and makes its names harmless.
pub fn fitted(line: &[Span], mut width: usize) -> Line {
    let mut fitted = Line::new();
    for span in line {
        let text: String = escape(span.content()).chars().take(width).collect();
        width -= text.chars().count();
        fitted.push(Span::new(*span.style(), text));
    }
    fitted.push(plain(" ".repeat(width)));
    fitted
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

/// Dropping it gives the terminal back as it was.
pub struct Screen(io::Stdout);

impl Screen {
    pub fn enter() -> io::Result<Self> {
        terminal::enable_raw_mode()?;
        let mut screen = Self(io::stdout());
        let (alternate, no_wrap) = (terminal::EnterAlternateScreen, terminal::DisableLineWrap);
        execute!(screen.0, alternate, no_wrap, cursor::Hide)?;
        Ok(screen)
    }

    /// `lines` is given the width and the height.
    pub fn draw(&mut self, lines: impl FnOnce(usize, usize) -> Vec<Line>) -> io::Result<()> {
        let (width, height) = terminal::size()?;
        let mut frame = Vec::new();
        for (row, line) in (0..height).zip(lines(width.into(), height.into())) {
            queue!(frame, cursor::MoveTo(0, row), Clear(ClearType::CurrentLine))?;
            for span in fitted(&line, width.into()) {
                queue!(frame, PrintStyledContent(span))?;
            }
        }
        self.0.write_all(&frame)?;
        self.0.flush()
    }
}

impl Drop for Screen {
    fn drop(&mut self) {
        let (original, wrap) = (terminal::LeaveAlternateScreen, terminal::EnableLineWrap);
        // A terminal that has gone needs no repair.
        let _ = execute!(self.0, cursor::Show, wrap, original);
        let _ = terminal::disable_raw_mode();
    }
}
