//! An FPM stream: framing, decoding, encoding again, and the tables that it fills.
//!
//! The first byte chooses the dialect, how the stream is split, and whether it reaches the tables.

use std::time::Duration;

use holdfast_fib::{Fib, Policy, Time};
use holdfast_fpm::{
    Decoder, Dialect, EncodeError, Encoder, Frame, FrameBuffer, FramingError, InlineWeights,
    Message, Skipped, TimerUnit,
};

use crate::{Target, entries, in_package, read, tables};

pub const TARGET: Target = Target {
    name: "fpm",
    check,
    seeds,
};

const LEGACY_WEIGHTS: u8 = 1;
const FRR_TIMERS: u8 = 2;
const REPLIES: u8 = 4;
/// Making tables takes far longer than decoding, so not every input does.
const INTO_TABLES: u8 = 8;

type Frames = Vec<(u8, Vec<u8>)>;

fn check(input: &[u8]) -> bool {
    let Some((&choices, stream)) = input.split_first() else {
        return false;
    };
    let whole @ (frames, _) = &cut(stream, usize::MAX);
    assert_eq!(&cut(stream, 1 + 7 * usize::from(choices >> 4)), whole);

    let dialect = dialect(choices);
    let decoded: Vec<_> = frames.iter().map(|it| decode(it, dialect)).collect();
    for messages in decoded.iter().flatten() {
        check_round_trip(messages, dialect);
        messages.iter().for_each(check_protobuf);
    }
    if choices & INTO_TABLES != 0 {
        fill_tables(&decoded);
    }
    decoded.iter().flatten().any(|it| !it.is_empty())
}

fn dialect(choices: u8) -> Dialect {
    let mut dialect = Dialect::default();
    if choices & LEGACY_WEIGHTS != 0 {
        dialect.inline_weights = InlineWeights::Legacy;
    }
    if choices & FRR_TIMERS != 0 {
        dialect.timer_unit = TimerUnit::Frr;
    }
    dialect.replies = choices & REPLIES != 0;
    dialect
}

/// The frames of a stream that arrives in pieces, and the bytes left over or the error.
fn cut(stream: &[u8], piece_len: usize) -> (Frames, Result<usize, FramingError>) {
    let (mut buffer, mut frames) = (FrameBuffer::default(), Vec::new());
    for piece in stream.chunks(piece_len) {
        buffer.extend(piece);
        loop {
            match buffer.next_frame() {
                Ok(Some(frame)) => frames.push((frame.kind, frame.payload.to_vec())),
                Ok(None) => break,
                Err(error) => return (frames, Err(error)),
            }
        }
    }
    (frames, Ok(buffer.pending()))
}

fn decode(&(kind, ref payload): &(u8, Vec<u8>), dialect: Dialect) -> Option<Vec<Message>> {
    let mut messages = Vec::new();
    let result = Decoder::new(dialect).frame(Frame { kind, payload }, &mut messages);
    assert!(result.is_ok() || messages.is_empty(), "half of a frame");
    result.ok().map(|_| messages)
}

fn check_round_trip(messages: &[Message], dialect: Dialect) {
    let mut stream = Vec::new();
    match Encoder::new(dialect).frame(messages, &mut stream) {
        // The encoder spells out some attributes that a sender may leave out.
        Err(EncodeError::TooLong(_)) => return,
        result => result.unwrap_or_else(|error| panic!("{error}: {messages:?}")),
    }
    let (mut buffer, mut again) = (FrameBuffer::default(), Vec::new());
    buffer.extend(&stream);
    let frame = buffer.next_frame().unwrap().unwrap();
    let skipped = Decoder::new(dialect).frame(frame, &mut again);
    assert_eq!((skipped, &again[..]), (Ok(Skipped::default()), messages));
}

/// Protobuf leaves some fields out, but what it has read it must write the same.
fn check_protobuf(message: &Message) {
    let through = |message: &Message| {
        let mut stream = Vec::new();
        Encoder::protobuf_frame(message, &mut stream).ok()?;
        let read = decode(&cut(&stream, usize::MAX).0[0], Dialect::default());
        Some(read.expect("our own frame decodes").remove(0))
    };
    if let Some(once) = through(message) {
        assert_eq!(through(&once), Some(once));
    }
}

/// A damaged frame stands for a new connection, and a frame with no message for a pause.
fn fill_tables(frames: &[Option<Vec<Message>>]) {
    let mut fib = Fib::new(&Policy::default()).unwrap();
    tables::add_links(&mut fib);
    let mut now = Time::default();
    for frame in frames {
        match frame.as_deref() {
            None => fib.begin_connection(),
            Some([]) => {
                now = now + Duration::from_secs(70);
                fib.set_time(now);
                fib.upkeep();
                tables::check_lookups(&mut fib, now);
            }
            Some(messages) => fib.apply(messages),
        }
    }
    tables::check_remaining_life(&mut fib, now);
}

/// Each capture, netlink or protobuf, whole for the tables, and its last frames alone for the decoder.
fn seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for stream in captures() {
        seeds.push([&[INTO_TABLES], &stream[..]].concat());
        for (choices, (kind, payload)) in
            (0..INTO_TABLES).zip(cut(&stream, usize::MAX).0.iter().rev())
        {
            let mut seed = vec![choices];
            Frame {
                kind: *kind,
                payload,
            }
            .write(&mut seed)
            .unwrap();
            seeds.push(seed);
        }
    }
    seeds
}

fn captures() -> impl Iterator<Item = Vec<u8>> {
    let senders = entries(&in_package("../captures")).into_iter();
    let files = senders.filter(|it| it.is_dir()).flat_map(|it| entries(&it));
    files
        .filter(|file| file.extension().is_some_and(|it| it == "fpm"))
        .map(read)
}
