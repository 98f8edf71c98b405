//! The help texts.

pub const VERSION: &str = concat!("holdfast ", env!("CARGO_PKG_VERSION"));

pub const OVERVIEW: &str = "\
Usage: holdfast [ OPTIONS ] OBJECT { COMMAND | help }
       holdfast [ OPTIONS ] [ -force ] -batch { FILE | - }

Shows what holdfastd forwards with. Words shorten as in ip(8): \"holdfast r g ADDRESS\".

Objects:
  status    the daemon, its RIB connection and what became of each packet
  route     routes, and the path that one flow takes
  nexthop   next hops, groups and their buckets
  link      ports and their counters
  neigh     neighbours
  fpm       counters of the RIB connection

Options:
  --run-dir DIR   holdfastd's run directory (/run/holdfast)
  -4, -6          one address family; also -f[amily] { inet | inet6 }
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
       holdfast route summary SELECTOR
       holdfast route get ADDRESS [ from ADDRESS ] [ iif DEV ] [ table TABLE ] [ fibmatch ]
                          [ ipproto PROTOCOL ] [ sport PORT ] [ dport PORT ] [ flowlabel LABEL ]
SELECTOR := [ [ root | match | exact ] PREFIX ] [ table { TABLE | all } ] [ proto PROTOCOL ]
            [ dev DEV ] [ via [ FAMILY ] ADDRESS ] [ held ]

show lists the main table's IPv4 routes unless told otherwise; summary counts every table.
held selects the routes that still wait for their next hop.
get uses the workers' own lookup and hash, and marks no bucket busy.

Example: holdfast route get 203.0.113.1 from 198.51.100.7 ipproto tcp sport 40000 dport 443";

pub const NEXTHOP: &str = "\
Usage: holdfast nexthop [ { show | list } [ protocol PROTOCOL ] SELECTOR ]
       holdfast nexthop get id ID
       holdfast nexthop bucket [ { show | list } SELECTOR [ nhid ID ] [ index INDEX ] [ ROUTE ] ]
       holdfast nexthop bucket get { id ID | ROUTE } index INDEX
       holdfast nexthop table [ show [ id ID | ROUTE ] ]
       holdfast nexthop rebalance [ id ID | ROUTE ]
SELECTOR := [ id ID ] [ dev DEV ] [ vrf NAME ] [ master DEV ] [ groups ] [ fdb ]
ROUTE := route PREFIX [ from PREFIX ] [ table TABLE ]

table shows each bucket table's settings, their origins, and each member's share.
rebalance moves busy buckets too, and so breaks their flows, until the shares match the weights.

Example: holdfast nexthop table show route 203.0.113.1/32";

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
Usage: holdfast [ -s ] fpm stats

Counts what the RIB has sent, and what was damaged, refused or held. -s keeps counters that are 0.";
