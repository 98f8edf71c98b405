//! `holdfast trace` and `holdfast capture`: the packets that the workers see from now on.

use std::io::{self, IsTerminal, Write};
use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use holdfast_api::{PacketFilter, PacketTrace, Reply, Request};
use holdfast_fpm::Family;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapWriter};
use pcap_file::{DataLink, PcapError};

use crate::client::Dataplane;
use crate::context::Context;
use crate::error::{Error, Result, complain};
use crate::output::{Record, create_private, path};
use crate::syntax::{Words, abbreviates, names, number};

const TRACED_BY_DEFAULT: u64 = 20;
const WHOLE_FRAME: u32 = 65_535;

/// Returns whether the word belongs to a filter. tcpdump's commonest words work too.
fn parse_word(word: &str, words: &mut Words, filter: &mut PacketFilter) -> Result<bool> {
    let is = |keyword| abbreviates(word, keyword);
    let port = |words: &mut Words| words.parsed("invalid port", number).map(Some);
    match word {
        "and" => {}
        "tcp" | "udp" | "icmp" => filter.ip_protocol = names::ip_protocol(word),
        "dropped" => filter.verdict = Some(word.into()),
        "to" | "dst" => filter.destination = Some(words.prefix()?),
        "src" => filter.source = Some(words.prefix()?),
        "net" => filter.host = Some(words.prefix()?),
        _ if is("from") => filter.source = Some(words.prefix()?),
        _ if is("host") => filter.host = Some(words.prefix()?),
        _ if is("dev") => filter.dev = Some(words.value()?.into()),
        _ if is("iif") => filter.input_dev = Some(words.value()?.into()),
        _ if is("oif") => filter.output_dev = Some(words.value()?.into()),
        _ if is("sport") => filter.source_port = port(words)?,
        _ if is("dport") => filter.destination_port = port(words)?,
        _ if is("port") => filter.port = port(words)?,
        _ if is("verdict") => filter.verdict = Some(words.value()?.into()),
        _ if is("count") => filter.count = Some(words.parsed("invalid count", number)?),
        _ if is("ipproto") => {
            let why = "Invalid \"ipproto\" value";
            filter.ip_protocol = Some(words.parsed(why, names::ip_protocol)?);
        }
        _ => return Ok(false),
    }
    Ok(true)
}

/// `other` takes the command's own words.
fn parse<'a>(
    mut words: Words<'a>,
    mut other: impl FnMut(&str, &mut Words<'a>, &mut PacketFilter) -> Result<bool>,
) -> Result<PacketFilter> {
    let mut filter = PacketFilter::default();
    while let Some(word) = words.next() {
        if !parse_word(word, &mut words, &mut filter)? && !other(word, &mut words, &mut filter)? {
            filter.host = Some(words.read_prefix(word)?);
        }
    }
    filter.family = words.family;
    filter.count = filter.count.filter(|&count| count > 0);
    Ok(filter)
}

/// Says on standard error when the workers are looking, and what they missed.
fn watch(
    daemon: &mut Dataplane,
    request: Request,
    mut visit: impl FnMut(Reply) -> Result,
) -> Result {
    let mut reported = None;
    daemon.each(request, |reply| {
        if let Reply::Watching(watching) = &reply {
            match reported.replace(watching.missed) {
                None => complain("listening on the fast path"),
                Some(old) if old < watching.missed => {
                    let missed = watching.missed - old;
                    complain(format_args!("{missed} packets missed; narrow the filter"));
                }
                Some(_) => {}
            }
        }
        visit(reply)
    })
}

pub fn trace(words: Words, context: Context) -> Result {
    let has_count = words.clone().any(|word| abbreviates(word, "count"));
    let mut filter = parse(words, |_, _, _| Ok(false))?;
    filter.count = filter.count.or((!has_count).then_some(TRACED_BY_DEFAULT));
    let Context { daemon, output, .. } = context;
    watch(daemon, Request::Trace(filter), |reply| match reply {
        Reply::Trace(trace) => output.event(|record| print_trace(record, &trace)),
        _ => output.check_reader(),
    })
}

fn print_trace(record: &mut Record, trace: &PacketTrace) {
    record.time_of_day(Duration::from_nanos(trace.nanoseconds));
    record.field("iif", &trace.input_dev);
    if let Some(protocol) = trace.ip_protocol {
        record.bare("ipproto", names::ip_protocol_name(protocol));
    }
    if let (Some(source), Some(destination)) = (trace.source, trace.destination) {
        print_end(record, ["from", "sport"], source, trace.source_port);
        record.text("> ");
        print_end(
            record,
            ["dst", "dport"],
            destination,
            trace.destination_port,
        );
    }
    record.labelled("len", "length", trace.length);
    if let Some(table) = trace.table {
        record.text("\n    ");
        record.field("table", names::table(table));
    }
    if let Some(label) = trace.label {
        record.text("\n    ");
        record.field("label", label);
    }
    record.optional("prefix", trace.route.map(|key| key.destination));
    if let Some(hash) = trace.hash {
        record.text(format_args!("hash {hash:#010x} "));
        record.json("hash", hash);
    }
    record.optional("bucket", trace.bucket);
    if let Some(member) = &trace.member {
        path::print(record, member, trace.destination.map(Family::of));
    }
    record.field("verdict", &trace.verdict);
}

fn print_end(record: &mut Record, keys: [&str; 2], address: IpAddr, port: Option<u16>) {
    record.json(keys[0], address);
    match port {
        Some(port) => {
            record.text(format_args!("{} ", SocketAddr::new(address, port)));
            record.json(keys[1], port);
        }
        None => record.text(format_args!("{address} ")),
    }
}

fn as_io(error: PcapError) -> io::Error {
    match error {
        PcapError::IoError(error) => error,
        other => io::Error::other(other),
    }
}

pub fn capture(words: Words, context: Context) -> Result {
    let mut file = None;
    let filter = parse(words, |word, words, filter| {
        match word {
            "file" | "-w" => file = Some(words.value()?).filter(|&name| name != "-"),
            "snaplen" => {
                let length = words.parsed("invalid snaplen", number)?;
                filter.snap_length = Some(length).filter(|&length| length > 0);
            }
            _ => return Ok(false),
        }
        Ok(true)
    })?;
    if file.is_none() && (io::stdout().is_terminal() || context.options.json) {
        let remedy = "pipe it into \"tcpdump -nr -\", or give \"file NAME\"";
        return Err(Error::Usage(format!("Error: a capture is pcap: {remedy}.")));
    }
    let header = PcapHeader {
        datalink: DataLink::ETHERNET,
        snaplen: filter.snap_length.unwrap_or(WHOLE_FRAME).min(WHOLE_FRAME),
        ..PcapHeader::default()
    };
    // Opened at the first reply, so that a refused capture overwrites nothing.
    let open = || -> Result<PcapWriter<Box<dyn Write>>> {
        let sink: Box<dyn Write> = match file {
            None => Box::new(Unbuffered),
            Some(name) => Box::new(create_private(name)?),
        };
        Ok(PcapWriter::with_header(sink, header).map_err(as_io)?)
    };
    let (output, mut pcap) = (context.output, None);
    watch(context.daemon, Request::Capture(filter), |reply| {
        let pcap = match &mut pcap {
            Some(pcap) => pcap,
            empty => empty.insert(open()?),
        };
        match reply {
            Reply::Frame(frame) => {
                let time = Duration::from_nanos(frame.nanoseconds);
                let packet = PcapPacket::new(time, frame.length, &frame.bytes);
                Ok(pcap.write_packet(&packet).map(drop).map_err(as_io)?)
            }
            _ if file.is_none() => output.check_reader(),
            _ => Ok(()),
        }
    })?;
    output.nothing_more()
}

/// Standard output, which a reader such as tcpdump must get packet by packet.
struct Unbuffered;

impl Write for Unbuffered {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        Ok(nix::unistd::write(io::stdout(), bytes)?)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
