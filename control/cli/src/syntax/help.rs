//! The help texts.

pub const VERSION: &str = concat!("holdfast ", env!("CARGO_PKG_VERSION"));

pub const OVERVIEW: &str = "\
Usage: holdfast [ OPTIONS ] OBJECT { COMMAND | help }
       holdfast [ OPTIONS ] [ -force ] -batch { FILE | - }

Shows what holdfastd forwards with, and changes it through holdfast-rib.
Words shorten as in ip(8): \"holdfast r g ADDRESS\".

Objects:
  status    the daemon, its RIB connection and what became of each packet
  route     routes, and the path that one flow takes
  rule      policy rules
  nexthop   next hops, groups, their buckets and pins, and draining a server
  link      ports and their counters
  neigh     neighbours
  fpm       the RIB connection: counters, and sessions to record, decode and replay
  check     where the dataplane differs from Linux or the RIB
  drops     why packets were lost
  dpdk      dpdk ports, and the policy rules that run in their devices
  trace     the way that the next packets take
  capture   the next packets, as pcap
  top       a live view of rates, drops, FPM and buckets
  monitor   the forwarding tables and their changes, drains and handovers
  rib       zebra's commands, for holdfast-rib

Options:
  --run-dir DIR   the daemons' run directory (/run/holdfast)
  -4, -6          one address family; also -f[amily] { inet | inet6 }
  -M              label routes; also -f[amily] mpls
  -j[son]         JSON; in a batch, one line for each command
  -p[retty]       indented JSON
  -s[tats]        counters
  -d[etails]      more fields
  -o[neline]      one line for each item
  -b[atch] FILE   commands from a file, or from standard input with -
  -fo[rce]        go on after a command of the batch fails
  -V[ersion]      the version";

pub const ROUTE: &str = "\
Usage: holdfast route [ { show | list } SELECTOR ]
       holdfast -M route [ show [ LABEL ] ]
       holdfast route summary SELECTOR
       holdfast route get ADDRESS [ from ADDRESS ] [ iif DEV ] [ table TABLE ] [ fibmatch ]
                          [ ipproto PROTOCOL ] [ sport PORT ] [ dport PORT ] [ flowlabel LABEL ]
       holdfast route { add | change | replace | del } ROUTE
SELECTOR := [ [ root | match | exact ] PREFIX ] [ table { TABLE | all } ] [ proto PROTOCOL ]
            [ dev DEV ] [ via [ FAMILY ] ADDRESS ] [ held ]
ROUTE := [ TYPE ] PREFIX [ from PREFIX ] [ table TABLE ] [ metric N ] [ proto PROTOCOL ]
         [ src ADDRESS ] [ mtu N ] [ PATH | nhid ID | nexthop PATH [ weight N ] ... ]
TYPE := { unicast | blackhole | unreachable | prohibit }
PATH := [ encap mpls LABEL[/LABEL...] [ ttl TTL ] ] [ via [ FAMILY ] ADDRESS ] [ dev DEV ] [ onlink ]

show lists the main table's IPv4 routes unless told otherwise; summary counts every table.
held selects the routes that still wait for their next hop.
get uses the workers' own lookup and hash, and marks no bucket busy. During a handover it gives
the flow's pin, or else the way of its first packet, with the bucket's owner and previous member.

Example: holdfast route get 203.0.113.1 from 198.51.100.7 ipproto tcp sport 40000 dport 443";

pub const RULE: &str = "\
Usage: holdfast [ -4 | -6 ] [ -s ] rule [ show ]

Lists the policy rules in the order in which they apply. -s adds what each has routed.";

pub const NEXTHOP: &str = "\
Usage: holdfast nexthop [ { show | list } [ protocol PROTOCOL ] SELECTOR ]
       holdfast nexthop { get | del } id ID
       holdfast nexthop { add | replace } id ID NH [ protocol PROTOCOL ]
       holdfast nexthop flush [ protocol PROTOCOL ] SELECTOR
       holdfast nexthop bucket [ { show | list } SELECTOR [ nhid ID ] [ index INDEX ] [ ROUTE ] ]
       holdfast nexthop bucket get { id ID | ROUTE } index INDEX
       holdfast nexthop table [ show [ id ID | ROUTE ] ]
       holdfast nexthop rebalance [ id ID | ROUTE ]
       holdfast nexthop drain via GATEWAY [ dev DEV ] [ route PREFIX ] [ wait [ SECONDS ] ] [ force ]
       holdfast nexthop undrain via GATEWAY [ dev DEV ] [ route PREFIX ]
       holdfast nexthop drain [ show [ via GATEWAY ] [ dev DEV ] [ route PREFIX ] ]
       holdfast nexthop pin [ show [ route PREFIX ] [ via GATEWAY ] ]
SELECTOR := [ id ID ] [ dev DEV ] [ vrf NAME ] [ master DEV ] [ groups ] [ fdb ]
ROUTE := route PREFIX [ from PREFIX ] [ table TABLE ]
NH := { blackhole | [ via ADDRESS ] [ dev DEV ] [ onlink ] [ encap ENCAP ] [ fdb ] |
        group ID[,WEIGHT][/...] [ fdb ] [ type TYPE ] }
ENCAP := mpls LABEL[/LABEL...] [ ttl TTL ]
TYPE := { mpath | resilient [ buckets N ] [ idle_timer SECONDS ] [ unbalanced_timer SECONDS ] }

table shows each bucket table's settings, their origins, and each member's share.
rebalance moves busy buckets too, and so breaks their flows, until the shares match the weights.
drain gives a server no new connections, and lets its old ones end. It lasts until undrain.
  wait returns once the server is empty, and force accepts one that no route has yet.
pin lists the flows that stay with a member while their bucket changes hands.

Examples: holdfast nexthop table show route 203.0.113.1/32
          holdfast nexthop drain via 192.0.2.2 wait 600";

pub const RIB: &str = "\
Usage: holdfast [ -j ] rib WORDS...
       holdfast [ -j ] rib -c LINE [ -c LINE ]...

Gives holdfast-rib zebra's commands: configuration with its \"no\" forms, show and clear.
The lines of one call, or of one batch, share a mode. -j adds \"json\" to each show.

Examples: holdfast rib ip route 203.0.113.0/24 192.0.2.2
          holdfast rib -c 'interface eth0' -c 'ip address 192.0.2.1/24'
          holdfast -j rib show ip route";

pub const LINK: &str = "\
Usage: holdfast [ -s ] [ -d ] link [ show [ [ dev ] DEV ] [ up ] ]

Lists holdfastd's ports. -s adds the fast path's counters, and -d the driver's mode.";

pub const NEIGHBOUR: &str = "\
Usage: holdfast neigh [ show [ [ to ] PREFIX ] [ dev DEV ] [ nud STATE ] ]

Lists the neighbours that holdfastd has learned from Linux.";

pub const STATUS: &str = "\
Usage: holdfast [ -s ] status

Shows the daemon, its RIB connection, its tables and its verdicts. -s keeps counters that are 0.";

pub const FPM: &str = "\
Usage: holdfast [ -s ] [ -j ] fpm stats
       holdfast fpm clear
       holdfast fpm record FILE [ duration SECONDS ] [ changes ] [ raw ]
       holdfast [ -d ] [ -j ] fpm decode FILE [ legacy-weights ] [ frr-timers ]
       holdfast fpm replay FILE [ to HOST[:PORT] ] [ realtime ] [ hold ]

stats counts what the RIB has sent, in all and in the last 10 s. -s keeps counters that are 0.
clear starts those counts again. Prometheus's are left alone.
record saves a snapshot of the RIB's routes and then all that it sends, until Ctrl-C.
  changes leaves the snapshot out, and raw the times and connection events.
decode prints a recording or a raw FPM stream, and needs no daemon. FILE may be -.
replay sends one to an FPM server, which is holdfastd unless another is named.
  realtime keeps the recorded pauses, and hold keeps the connection open at the end.

Example: holdfast fpm record night.fpm duration 60 && holdfast fpm decode night.fpm | less";

pub const CHECK: &str = "\
Usage: holdfast [ -4 | -6 ] [ -j ] check [ kernel | rib ] [ table { TABLE | all } ]

Compares the dataplane's routes with holdfast-rib's if that is running, or else with Linux's.
Lists those that are missing, extra, held or stale, or have another type, paths or weights.
A route that differs is looked at again, so that one on its way is not listed.
The exit code is 0 if there is no difference, and 1 if there is.";

pub const DROPS: &str = "\
Usage: holdfast drops

Lists every reason for which a packet can be lost, with its count since the start.";

pub const DPDK: &str = "\
Usage: holdfast [ -j ] dpdk { port [ detail ] | flows | counters }
       holdfast [ -j ] rib show dplane dpdk { port [ detail ] | pbr flows | counters }

port maps each dpdk port to its device and switch.
flows lists the policy rules by input: what the device has forwarded, or why they run in software.
counters totals the rules and the calls to rte_flow.";

macro_rules! with_filter {
    ($usage:literal, $text:literal) => {
        concat!(
            $usage,
            "
FILTER := [ { dev | iif | oif } PORT ] [ { from | to | host } PREFIX ] [ ipproto PROTOCOL ]
          [ { sport | dport | port } PORT ] [ verdict VERDICT | dropped ]

",
            $text
        )
    };
}

pub const TRACE: &str = with_filter!(
    "Usage: holdfast [ -4 | -6 ] [ -j ] trace [ FILTER ] [ count N ]",
    "\
Shows the next 20 packets, or N, or with count 0 all: port, table, prefix, hash, bucket, member
and verdict.

Example: holdfast trace to 203.0.113.1 ipproto tcp dport 443"
);

pub const CAPTURE: &str = with_filter!(
    "Usage: holdfast [ -4 | -6 ] capture [ FILTER ] [ count N ] [ snaplen N ] [ file NAME ]",
    "\
Writes the fast path's frames as pcap: as they came, with oif as they left, and with dev both.

Example: holdfast capture dev eth1 port 443 | tcpdump -nr -"
);

pub const MONITOR: &str = "\
Usage: holdfast [ -j ] monitor [ snapshot | handover ]

Prints a snapshot of interfaces, hosts, adjacencies, bucket tables, groups, routes and rules, and
then each change, numbered, until Ctrl-C. snapshot stops once the snapshot is complete.
Drains, members' states and handovers come with the time in place of a number. handover prints
only those, and -j prints them only then.";

pub const TOP: &str = "\
Usage: holdfast top [ interval SECONDS ]

Shows rates, drops, FPM and each bucket table. A bucket has its member's letter and colour: inverted
if it had a packet in the last second, a capital if it is busy, and small if it is idle.
It is underlined while it is learning or has pins, and p then shows its previous member.
The arrow keys scroll the tables, b gives them the whole screen, and q quits.";
